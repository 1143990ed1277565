package main

import (
	"context"
	"fmt"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/resource"
	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
)

func sendWithOpenTelemetry(mode, address string) {
	ctx := context.Background()
	client := otlptracehttp.NewClient(otlptracehttp.WithEndpoint(address), otlptracehttp.WithInsecure())
	if mode == "otlp-grpc" {
		client = otlptracegrpc.NewClient(otlptracegrpc.WithEndpoint(address), otlptracegrpc.WithInsecure())
	}
	exporter, err := otlptrace.New(ctx, client)
	must(err)
	service := resource.NewSchemaless(attribute.String("service.name", "checkout"))
	provider := sdk.NewTracerProvider(sdk.WithBatcher(exporter), sdk.WithResource(service))
	tracer := provider.Tracer("shop")
	for number := range orders {
		inner, parent := tracer.Start(ctx, "order", trace.WithSpanKind(trace.SpanKindServer),
			trace.WithAttributes(attribute.Int("number", number)))
		_, child := tracer.Start(inner, "größe", trace.WithSpanKind(trace.SpanKindClient))
		child.SetStatus(codes.Error, "")
		child.AddEvent("retry")
		fmt.Println(child.SpanContext().TraceID(), parent.SpanContext().SpanID(), child.SpanContext().SpanID())
		child.End()
		parent.End()
	}
	must(provider.Shutdown(ctx))
}
