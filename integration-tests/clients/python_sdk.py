"""Exports spans with the stock OpenTelemetry SDK, set up by OTEL_* variables, and prints their IDs."""

import os

from opentelemetry.exporter.otlp.proto.grpc import trace_exporter as grpc
from opentelemetry.exporter.otlp.proto.http import trace_exporter as http
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor

protocol = {"grpc": grpc, "http/protobuf": http}[
    os.environ["OTEL_EXPORTER_OTLP_PROTOCOL"]
]
provider = TracerProvider()
provider.add_span_processor(BatchSpanProcessor(protocol.OTLPSpanExporter()))
tracer = provider.get_tracer("checkout")

for order in range(50):
    with (
        tracer.start_as_current_span("order", attributes={"number": order}) as parent,
        tracer.start_as_current_span("größe", attributes={"number": order}) as child,
    ):
        for span in (parent, child):
            context = span.get_span_context()
            print(f"{context.trace_id:032x} {context.span_id:016x} {order}")

provider.shutdown()
