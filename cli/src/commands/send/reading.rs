//! Finds the batches in a document, whichever signals it has.

use bytes::Bytes;
use spanferry_schema::{DecodeError, Encoding, Parsed, Signal, formats, text};

pub type Reading = Result<(Encoding, Parsed), DecodeError>;

/// The keys of OTLP JSON, as the tools that write it spell them.
const KEYS: [(Signal, [&str; 3]); 3] = [
    (Signal::Traces, ["resourceSpans", "resource_spans", "ResourceSpans"]),
    (Signal::Logs, ["resourceLogs", "resource_logs", "ResourceLogs"]),
    (Signal::Metrics, ["resourceMetrics", "resource_metrics", "ResourceMetrics"]),
];

/// One reading for each signal. `signal` is that of a binary document, since JSON names its own.
pub fn read(document: Vec<u8>, format: Option<Encoding>, signal: Option<Signal>) -> Vec<Reading> {
    let bytes = Bytes::from(document);
    let is_json = format.map_or_else(|| text::json_charset(&bytes).is_some(), Encoding::is_text);
    let read_as = |format: Encoding, signal| format.decode_as(signal, bytes.clone()).map(|parsed| (format, parsed));
    let first = match (signal.filter(|_| !is_json), format) {
        (Some(signal), Some(format)) => read_as(format, signal),
        (Some(signal), None) => formats::detect_as(signal, bytes.clone()),
        (None, _) => match formats::detect_signal(format, bytes.clone()) {
            Err(DecodeError::AmbiguousSignal(one, _)) if is_json => read_as(Encoding::OtlpJson, one),
            detected => detected,
        },
    };
    let Ok((Encoding::OtlpJson, parsed)) = &first else { return vec![first] };

    // One object may have the keys of several signals, and each reading ignores the others.
    let found = parsed.batch.signal();
    let text = String::from_utf8_lossy(&bytes);
    let mut readings = vec![first];
    for (other, keys) in KEYS {
        if other != found && keys.iter().any(|key| text.contains(key)) {
            match read_as(Encoding::OtlpJson, other) {
                Err(DecodeError::NotTraces | DecodeError::NotOfSignal(_)) => {}
                reading => readings.push(reading),
            }
        }
    }
    readings
}

/// The error, with the flag that helps.
pub fn explain(error: &DecodeError) -> String {
    match error {
        DecodeError::Ambiguous(..) => format!("{error} with --format"),
        DecodeError::AmbiguousSignal(..) => format!("{error} with --signal"),
        _ => error.to_string(),
    }
}
