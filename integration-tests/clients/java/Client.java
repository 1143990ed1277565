import io.opentelemetry.api.common.AttributeKey;
import io.opentelemetry.api.common.Attributes;
import io.opentelemetry.api.trace.Span;
import io.opentelemetry.api.trace.SpanKind;
import io.opentelemetry.api.trace.StatusCode;
import io.opentelemetry.api.trace.Tracer;
import io.opentelemetry.context.Context;
import io.opentelemetry.exporter.otlp.http.trace.OtlpHttpSpanExporter;
import io.opentelemetry.exporter.otlp.trace.OtlpGrpcSpanExporter;
import io.opentelemetry.sdk.resources.Resource;
import io.opentelemetry.sdk.trace.SdkTracerProvider;
import io.opentelemetry.sdk.trace.export.BatchSpanProcessor;
import io.opentelemetry.sdk.trace.export.SpanExporter;
import java.util.concurrent.TimeUnit;

/** Sends 20 traces with the unmodified OpenTelemetry SDK, and prints their IDs. Usage: Client MODE HOST:PORT */
final class Client {
  private Client() {}

  public static void main(String[] arguments) {
    String origin = "http://" + arguments[1];
    SpanExporter exporter =
        arguments[0].equals("otlp-grpc")
            ? OtlpGrpcSpanExporter.builder().setEndpoint(origin).build()
            : OtlpHttpSpanExporter.builder().setEndpoint(origin + "/v1/traces").build();
    SdkTracerProvider provider =
        SdkTracerProvider.builder()
            .setResource(Resource.create(Attributes.of(AttributeKey.stringKey("service.name"), "checkout")))
            .addSpanProcessor(BatchSpanProcessor.builder(exporter).build())
            .build();
    Tracer tracer = provider.get("shop");
    for (int number = 0; number < 20; number++) {
      Span parent = tracer.spanBuilder("order").setSpanKind(SpanKind.SERVER).setAttribute("number", number).startSpan();
      Span child =
          tracer.spanBuilder("größe").setSpanKind(SpanKind.CLIENT).setParent(Context.root().with(parent)).startSpan();
      child.setStatus(StatusCode.ERROR).addEvent("retry").end();
      parent.end();
      System.out.printf(
          "%s %s %s%n",
          child.getSpanContext().getTraceId(), parent.getSpanContext().getSpanId(), child.getSpanContext().getSpanId());
    }
    provider.shutdown().join(60, TimeUnit.SECONDS);
  }
}
