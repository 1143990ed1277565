package main

import (
	"context"
	"fmt"
	"log"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlplog/otlploghttp"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	otellog "go.opentelemetry.io/otel/log"
	"go.opentelemetry.io/otel/metric"
	sdklog "go.opentelemetry.io/otel/sdk/log"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
)

// sendSignals exports spans, logs and metrics over HTTP to OTEL_EXPORTER_OTLP_ENDPOINT, with default settings.
func sendSignals(run string) {
	ctx := context.Background()
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { log.Print(err) }))
	name := resource.NewSchemaless(attribute.String("service.name", "checkout"))
	service, err := resource.Merge(resource.Default(), name)
	must(err)

	spanExporter, err := otlptracehttp.New(ctx)
	must(err)
	traces := sdktrace.NewTracerProvider(sdktrace.WithResource(service), sdktrace.WithBatcher(spanExporter))

	logExporter, err := otlploghttp.New(ctx)
	must(err)
	processor := sdklog.NewBatchProcessor(logExporter)
	logs := sdklog.NewLoggerProvider(sdklog.WithResource(service), sdklog.WithProcessor(processor))

	metricExporter, err := otlpmetrichttp.New(ctx)
	must(err)
	reader := sdkmetric.NewPeriodicReader(metricExporter)
	metrics := sdkmetric.NewMeterProvider(sdkmetric.WithResource(service), sdkmetric.WithReader(reader))

	traceOrders(traces.Tracer("shop"), logs.Logger("shop"), run)
	measureOrders(metrics.Meter("shop"), run)

	// Each is shut down whatever became of the others, so that every failure shows.
	for _, shutdown := range []func(context.Context) error{traces.Shutdown, logs.Shutdown, metrics.Shutdown} {
		if err := shutdown(ctx); err != nil {
			otel.Handle(err)
		}
	}
}

func traceOrders(tracer trace.Tracer, logger otellog.Logger, run string) {
	for number := range orders {
		attributes := []attribute.KeyValue{attribute.String("run", run), attribute.Int("number", number)}
		ctx, span := tracer.Start(context.Background(), "order", trace.WithAttributes(attributes...))
		if number%2 == 1 {
			ctx = context.Background()
		}
		var record otellog.Record
		record.SetSeverity(otellog.SeverityInfo)
		record.SetSeverityText("INFO")
		record.SetBody(attribute.StringValue(fmt.Sprintf("order %d", number)))
		record.AddAttributes(attributes...)
		logger.Emit(ctx, record)
		span.End()
		fmt.Println(span.SpanContext().TraceID(), span.SpanContext().SpanID(), number)
	}
}

func measureOrders(meter metric.Meter, run string) {
	placed, err := meter.Int64Counter("orders.placed")
	must(err)
	last, err := meter.Int64Gauge("orders.last")
	must(err)
	size, err := meter.Float64Histogram("orders.size")
	must(err)

	ctx := context.Background()
	labels := metric.WithAttributes(attribute.String("run", run))
	for number := range orders {
		placed.Add(ctx, 1, labels)
		last.Record(ctx, int64(number), labels)
		size.Record(ctx, float64(number), labels)
	}
}
