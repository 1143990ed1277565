"""Exports spans, logs and metrics over gRPC to OTEL_EXPORTER_OTLP_ENDPOINT, with the SDK's default settings.

Usage: python_signals.py RUN. Python's last-resort log handler writes the SDK's warnings and errors to stderr.
"""

import sys

from opentelemetry.exporter.otlp.proto.grpc.log_exporter import OTLPLogExporter
from opentelemetry.exporter.otlp.proto.grpc.metric_exporter import OTLPMetricExporter
from opentelemetry.exporter.otlp.proto.grpc.trace_exporter import OTLPSpanExporter
from opentelemetry.logs import Logger, SeverityNumber
from opentelemetry.metrics import Meter
from opentelemetry.sdk.logs import LoggerProvider
from opentelemetry.sdk.logs.export import BatchLogRecordProcessor
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import PeriodicExportingMetricReader
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.trace import Tracer

ORDERS = 20


def log_order(logger: Logger, run: str, number: int) -> None:
    logger.emit(
        severity_number=SeverityNumber.INFO,
        severity_text="INFO",
        body=f"order {number}",
        attributes={"run": run, "number": number},
    )


def trace_orders(tracer: Tracer, logger: Logger, run: str) -> None:
    for number in range(ORDERS):
        attributes: dict[str, str | int] = {"run": run, "number": number}
        with tracer.start_as_current_span("order", attributes=attributes) as span:
            if number % 2 == 0:
                log_order(logger, run, number)
        if number % 2 == 1:
            log_order(logger, run, number)
        ids = span.get_span_context()
        print(f"{ids.trace_id:032x} {ids.span_id:016x} {number}")


def measure_orders(meter: Meter, run: str) -> None:
    placed = meter.create_counter("orders.placed")
    last = meter.create_gauge("orders.last")
    size = meter.create_histogram("orders.size")
    labels = {"run": run}
    for number in range(ORDERS):
        placed.add(1, labels)
        last.set(number, labels)
        size.record(float(number), labels)


def main(run: str) -> None:
    service = Resource.create({"service.name": "checkout"})
    traces = TracerProvider(resource=service)
    traces.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
    logs = LoggerProvider(resource=service)
    logs.add_log_record_processor(BatchLogRecordProcessor(OTLPLogExporter()))
    reader = PeriodicExportingMetricReader(OTLPMetricExporter())
    metrics = MeterProvider(resource=service, metric_readers=[reader])

    trace_orders(traces.get_tracer("shop"), logs.get_logger("shop"), run)
    measure_orders(metrics.get_meter("shop"), run)

    traces.shutdown()
    logs.shutdown()
    metrics.shutdown()


if __name__ == "__main__":
    main(sys.argv[1])
