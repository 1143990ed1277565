import io.opentelemetry.api.common.Attributes;
import io.opentelemetry.api.logs.Logger;
import io.opentelemetry.api.logs.Severity;
import io.opentelemetry.api.metrics.DoubleHistogram;
import io.opentelemetry.api.metrics.LongCounter;
import io.opentelemetry.api.metrics.LongGauge;
import io.opentelemetry.api.metrics.Meter;
import io.opentelemetry.api.trace.Span;
import io.opentelemetry.api.trace.SpanContext;
import io.opentelemetry.api.trace.Tracer;
import io.opentelemetry.context.Context;
import io.opentelemetry.sdk.OpenTelemetrySdk;
import io.opentelemetry.sdk.autoconfigure.AutoConfiguredOpenTelemetrySdk;
import java.util.Map;
import java.util.concurrent.TimeUnit;

/**
 * Exports spans, logs and metrics to OTEL_EXPORTER_OTLP_ENDPOINT with the SDK's default settings, which include gRPC.
 * The SDK logs its export errors to stderr. Usage: Signals RUN
 */
final class Signals {
  private static final int ORDERS = 20;

  private Signals() {}

  public static void main(String[] arguments) {
    OpenTelemetrySdk sdk =
        AutoConfiguredOpenTelemetrySdk.builder()
            .addPropertiesSupplier(() -> Map.of("otel.service.name", "checkout"))
            .disableShutdownHook()
            .build()
            .getOpenTelemetrySdk();
    traceOrders(sdk.getTracer("shop"), sdk.getLogsBridge().get("shop"), arguments[0]);
    measureOrders(sdk.getMeter("shop"), arguments[0]);
    if (!sdk.shutdown().join(60, TimeUnit.SECONDS).isSuccess()) {
      System.err.println("the SDK did not shut down cleanly");
    }
  }

  private static void traceOrders(Tracer tracer, Logger logger, String run) {
    for (int number = 0; number < ORDERS; number++) {
      Attributes attributes = Attributes.builder().put("run", run).put("number", number).build();
      Span span = tracer.spanBuilder("order").setAllAttributes(attributes).startSpan();
      logger
          .logRecordBuilder()
          .setContext(number % 2 == 0 ? Context.root().with(span) : Context.root())
          .setSeverity(Severity.INFO)
          .setSeverityText("INFO")
          .setBody("order " + number)
          .setAllAttributes(attributes)
          .emit();
      span.end();
      SpanContext ids = span.getSpanContext();
      System.out.println(ids.getTraceId() + " " + ids.getSpanId() + " " + number);
    }
  }

  private static void measureOrders(Meter meter, String run) {
    LongCounter placed = meter.counterBuilder("orders.placed").build();
    LongGauge last = meter.gaugeBuilder("orders.last").ofLongs().build();
    DoubleHistogram size = meter.histogramBuilder("orders.size").build();
    Attributes labels = Attributes.builder().put("run", run).build();
    for (int number = 0; number < ORDERS; number++) {
      placed.add(1, labels);
      last.set(number, labels);
      size.record(number, labels);
    }
  }
}
