-- A resource with a scope, as the protobuf fields of a ResourceSpans and a ScopeSpans.
CREATE TABLE spanferry_origins (
    id BYTES PRIMARY KEY,
    resource BYTES NOT NULL,
    scope BYTES NOT NULL,
    last_stored BIGINT NOT NULL
);

-- Names are found by their hashes, since they may be too long for an index.
CREATE TABLE spanferry_operations (
    operation_key BIGINT NOT NULL,
    kind BIGINT NOT NULL,
    service_key BIGINT NOT NULL,
    service BYTES NOT NULL,
    name BYTES NOT NULL,
    last_stored BIGINT NOT NULL,
    PRIMARY KEY (operation_key, kind)
);

-- The fingerprint covers the span with its origin, so only a true copy conflicts.
CREATE TABLE spanferry_spans (
    id ROW_ID,
    trace_id BYTES NOT NULL,
    span_id BIGINT NOT NULL,
    fingerprint BYTES NOT NULL,
    parent_id BIGINT NOT NULL,
    service_key BIGINT NOT NULL,
    operation_key BIGINT NOT NULL,
    start BIGINT NOT NULL,
    duration BIGINT NOT NULL,
    stored BIGINT NOT NULL,
    origin BYTES NOT NULL,
    body BYTES NOT NULL
);
CREATE UNIQUE INDEX spanferry_spans_by_trace ON spanferry_spans (trace_id, span_id, fingerprint);
CREATE INDEX spanferry_spans_by_start ON spanferry_spans (start, id);
CREATE INDEX spanferry_spans_by_service ON spanferry_spans (service_key, start, id);
CREATE INDEX spanferry_spans_by_operation ON spanferry_spans (operation_key, start, id);
CREATE INDEX spanferry_spans_by_duration ON spanferry_spans (duration, id);
