"""Sends 20 traces with an unmodified Jaeger or Zipkin exporter, and prints their IDs.

Usage: python_exporters.py MODE HOST:PORT
"""

import sys

from opentelemetry.exporter.jaeger.proto.grpc import JaegerExporter
from opentelemetry.exporter.zipkin import json
from opentelemetry.exporter.zipkin.encoder import Protocol
from opentelemetry.exporter.zipkin.proto import http
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.trace import SpanKind, StatusCode

mode, address = sys.argv[1:]
spans = f"http://{address}/api/v2/spans"
exporter = {
    "jaeger-grpc": lambda: JaegerExporter(collector_endpoint=address, insecure=True),
    "zipkin-json": lambda: json.ZipkinExporter(endpoint=spans),
    "zipkin-proto": lambda: http.ZipkinExporter(endpoint=spans),
    "zipkin-v1": lambda: json.ZipkinExporter(
        Protocol.V1, spans.replace("v2", "v1"), max_tag_value_length=128
    ),
}[mode]()
provider = TracerProvider(resource=Resource({"service.name": "checkout"}))
provider.add_span_processor(BatchSpanProcessor(exporter))
start = provider.get_tracer("shop").start_as_current_span

for number in range(20):
    with (
        start("order", kind=SpanKind.SERVER, attributes={"number": number}) as parent,
        start("größe", kind=SpanKind.CLIENT) as child,
    ):
        child.set_status(StatusCode.ERROR)
        child.add_event("retry")
        ids = child.get_span_context()
        print(f"{ids.trace_id:x} {parent.get_span_context().span_id:x} {ids.span_id:x}")

provider.shutdown()
