"""Continues the trace in the headers on standard input, with one of OpenTelemetry's propagators."""

import json
import sys

from opentelemetry import baggage, trace
from opentelemetry.baggage.propagation import W3CBaggagePropagator
from opentelemetry.propagators.b3 import B3MultiFormat, B3SingleFormat
from opentelemetry.propagators.cloud_trace_propagator import CloudTraceFormatPropagator
from opentelemetry.propagators.composite import CompositePropagator
from opentelemetry.propagators.jaeger import JaegerPropagator
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

propagator = CompositePropagator(
    {
        "tracecontext": [TraceContextTextMapPropagator(), W3CBaggagePropagator()],
        "b3": [B3SingleFormat(), W3CBaggagePropagator()],
        "b3multi": [B3MultiFormat(), W3CBaggagePropagator()],
        "gcp_trace": [CloudTraceFormatPropagator(), W3CBaggagePropagator()],
        "jaeger": [JaegerPropagator()],
    }[sys.argv[1]]
)
context = propagator.extract(json.load(sys.stdin)["headers"])
parent = trace.get_current_span(context).get_span_context()
span = TracerProvider().get_tracer("python").start_span("hop", context)
ids = span.get_span_context()
headers = {}
outgoing = baggage.set_baggage(
    "from", "python,süß", trace.set_span_in_context(span, context)
)
propagator.inject(headers, outgoing)
answer = {
    "headers": headers,
    "trace": f"{ids.trace_id:x}",
    "parent": f"{parent.span_id:x}",
    "span": f"{ids.span_id:x}",
    "sampled": ids.trace_flags.sampled,
    "basket": baggage.get_baggage("basket", context),
}
json.dump(answer, sys.stdout)
