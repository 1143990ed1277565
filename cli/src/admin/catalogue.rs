//! Every metric, for the HELP lines and for `docs/metrics.md`.

use metrics::{describe_counter, describe_gauge, describe_histogram};
use spanferry_buffer::Meter;

use self::Kind::{Counter, Gauge, Histogram};

#[derive(Debug, Clone, Copy)]
pub enum Kind {
    Counter,
    Gauge,
    Histogram,
}

/// The name without `spanferry_`, the kind, the label with its values, and the meaning.
pub type Metric = (&'static str, Kind, &'static str, &'static str);

const DEAD_LETTER_REASONS: &str =
    "reason: undecodable, invalid, rejected, too_large, poison, partial, and for metrics, out_of_order";
const STALL_CAUSES: &str = "cause: partition_unavailable, writes_refused, spool_unreadable, partition_unreadable, \
    commits_refused, dead_letters_unwritable, kept_unreadable";

#[rustfmt::skip]
pub const SECTIONS: [(&str, &[Metric]); 5] = [
    ("Every process", &[
        ("kafka_up", Gauge, "", "1 while Kafka can be used. At 0, the lag figures are the last known. Absent from `run` without brokers."),
        ("stalled", Gauge, STALL_CAUSES, "1 while some spans are safe but do not move. The status page has the details. Absent from `lag --serve`."),
        ("records_cut_total", Counter, "seen_by: writer, reader", "Records that Kafka confirmed and then lost from the end of a log, as far as this process had seen them. Those not yet read are lost."),
        ("connections_refused_total", Counter, "reason: limit, tls, protocol", "Connections closed for the limit, for failed TLS, or for speaking something other than HTTP."),
        ("admin_hosts_refused_total", Counter, "", "Requests to the admin address under an unknown host name. Absent where names are not checked."),
        ("admin_queries_total", Counter, "", "Requests to the viewer and the query API."),
        ("admin_queries_running", Gauge, "", "Those that are being answered."),
        ("admin_queries_refused_total", Counter, "reason: too_many, memory, timeout, slow_client", "Those that a limit refused or broke off."),
    ]),
    ("`produce` and `run`, whose disk buffer counts as a spool", &[
        ("spans_accepted_total", Counter, "", "Spans stored and, but for UDP, acknowledged to their senders."),
        ("spans_sampled_out_total", Counter, "", "Spans acknowledged and left out on purpose, by --sample-ratio."),
        ("spans_dropped_total", Counter, "rule", "Spans acknowledged and left out on purpose, by a rule of --rules. Absent without a rule that drops."),
        ("spans_refused_total", Counter, "reason: invalid, too_large, unavailable", "Spans read and not acknowledged."),
        ("requests_refused_total", Counter, "reason: unauthenticated, malformed, unsupported, too_large, overloaded, incomplete, unavailable, misdirected, origin, not_traces", "Requests refused as a whole. Those with `not_traces` are probes, and logs or metrics while those are off."),
        ("requests_repaired_total", Counter, "reason: not_utf8, wrong_type", "Requests and datagrams whose encoding was repaired to keep their spans."),
        ("udp_packets_total", Counter, "", "Datagrams read. Absent without a UDP receiver."),
        ("udp_packets_dropped_total", Counter, "reason: malformed, partly, too_large, overloaded, unavailable, socket_full", "Datagrams whose spans are lost; with `partly`, only the invalid or oversized ones."),
        ("acknowledgement_duration_seconds", Histogram, "", "From a request's last byte until it is stored."),
        ("spans_spooled_total", Counter, "", "Spans that went to the spool instead of Kafka."),
        ("spool_bytes", Gauge, "", "What waits in the spool, compressed."),
        ("spool_free_bytes", Gauge, "", "What is left of the spool's cap."),
        ("spool_age_seconds", Gauge, "", "How long the spool's oldest entry has waited."),
        ("spool_set_aside_bytes", Gauge, "", "The size of the spool's set-aside folder."),
        ("spool_set_aside_total", Counter, "reason: damaged, too_large, refused", "Times that something was set aside."),
    ]),
    ("`consume` and `run`, for their own partitions, and `lag --serve`, for all", &[
        ("consumer_lag_records", Gauge, "partition", "Records after the group's commit, less those that tail sampling holds."),
        ("consumer_lag_seconds", Gauge, "partition", "The age of the oldest undelivered record, less tail sampling's wait."),
        ("retention_headroom_seconds", Gauge, "partition", "Time until retention may delete it. Absent if it never would."),
        ("consumer_drain_seconds", Gauge, "", "Time until the backlog is gone. Infinite while it is not shrinking."),
    ]),
    ("`consume` and `run`", &[
        ("spans_delivered_total", Counter, "", "Spans that the backend accepted."),
        ("signal_items_refused_as_repeats_total", Counter, "", "Data points that may have been sent before, and that the backend refuses as out of order. They count as no dead letters. Only metrics have it."),
        ("spans_dead_lettered_total", Counter, DEAD_LETTER_REASONS, "Spans kept as dead letters."),
        ("dead_letters_total", Counter, DEAD_LETTER_REASONS, "Dead letters written, including those with no readable span."),
        ("records_expired_total", Counter, "", "Records that retention deleted before they were read. They are lost."),
        ("records_damaged_total", Counter, "", "Records that were skipped because Kafka's copy is damaged. They are lost."),
        ("records_missing_total", Counter, "", "Offsets within retention that held no record: lost to compaction or damage, unless writers use transactions."),
        ("topic_compacted", Gauge, "", "1 while the topic is compacted, which loses all but the last record of each trace."),
        ("commit_failures_total", Counter, "", "Commits that Kafka refused or did not answer. Each is sent again."),
        ("consumer_rebalances_total", Counter, "", "Times that partitions were taken or given up."),
        ("backend_up", Gauge, "", "0 while the backend refuses even single spans, or asks for a pause beyond --backoff-max. Absent until it has accepted a span or is down."),
        ("tenants_down", Gauge, "", "Tenants that the backend refuses while it accepts others."),
        ("backend_backoff_seconds", Gauge, "", "The current delay between probes or from Retry-After, or 0."),
        ("backend_concurrency", Gauge, "", "How many requests may be in flight just now."),
        ("backend_rate_limit", Gauge, "", "Spans per second allowed by --max-rate or learned from throttling. Absent without a limit."),
        ("suspect_spans", Gauge, "", "Spans that the backend refuses alone, and that have no verdict yet."),
        ("backend_requests_total", Counter, "outcome: ok, throttled, failed", "Requests to the backend."),
        ("backend_request_duration_seconds", Histogram, "", "How long the backend took to answer."),
        ("delivery_delay_seconds", Histogram, "", "From when a request's first record was written to Kafka until the backend had it."),
    ]),
    ("`consume` and `run` with `--tail-sampling`", &[
        ("sampling_traces_total", Counter, "decision: kept, dropped, kept_late; policy", "Decisions, by the first policy that kept the trace or the one that dropped it. The policy is empty if none matched, or if a late span changed the decision."),
        ("sampling_spans_total", Counter, "decision: kept, dropped, kept_late, dropped_late", "Spans by their fate. Late ones came after their trace's decision."),
        ("sampling_open_traces", Gauge, "", "Traces that are being waited for."),
        ("sampling_memory_bytes", Gauge, "", "What counts against --tail-sampling-memory."),
        ("sampling_overflows_total", Counter, "", "Times that a partition had more open traces than fit, so that records were read once more."),
    ]),
];

/// Describes them to the current recorder.
pub fn describe() {
    for &(name, kind, _, help) in SECTIONS.iter().flat_map(|(_, metrics)| *metrics) {
        let name = format!("spanferry_{name}");
        let for_others =
            (Meter::name_for_other_signals(&name), help.replace("Spans", "Items").replace("spans", "items"));
        for (name, help) in [(name, help.to_owned()), for_others] {
            match kind {
                Counter => describe_counter!(name, help),
                Gauge => describe_gauge!(name, help),
                Histogram => describe_histogram!(name, help),
            }
        }
    }
}
