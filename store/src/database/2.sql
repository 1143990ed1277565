
-- Log records share spanferry_origins with spans. The trace ID is empty for a record without a trace.
CREATE TABLE spanferry_logs (
    id ROW_ID,
    moment BIGINT NOT NULL,
    fingerprint BYTES NOT NULL,
    trace_id BYTES NOT NULL,
    service_key BIGINT NOT NULL,
    severity BIGINT NOT NULL,
    stored BIGINT NOT NULL,
    origin BYTES NOT NULL,
    body BYTES NOT NULL
);
-- The time comes first so that new entries lie together.
CREATE UNIQUE INDEX spanferry_logs_once ON spanferry_logs (moment, fingerprint);
-- With the severity in them, a search for a rare one need not read the records.
CREATE INDEX spanferry_logs_by_moment ON spanferry_logs (moment, id, severity);
CREATE INDEX spanferry_logs_by_service ON spanferry_logs (service_key, moment, id, severity);
CREATE INDEX spanferry_logs_by_trace ON spanferry_logs (trace_id, moment, id);
