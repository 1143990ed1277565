//! What must hold for any batch of logs or metrics.

use prost::Message;
use spanferry_schema::otlp::logs::v1::LogsData;
use spanferry_schema::otlp::metrics::v1::MetricsData;
use spanferry_schema::{Batch, Encoding, Merger, Signal, json};

/// So small that most inputs are split.
const RECORD_BYTES: usize = 200;

/// It is valid OTLP, and has the same items after it was cut and merged, halved, or written as JSON.
pub fn check(batch: &Batch) {
    let signal = batch.signal();
    assert_valid(signal, batch.otlp());

    let mut merger = Merger::new(signal);
    let mut records = batch.records(RECORD_BYTES);
    while let Some(record) = records.next_record() {
        assert_valid(signal, record.value);
        let merged = merger.push(record.value).unwrap();
        assert_eq!((merged.spans, merged.refused), (record.indexes().count(), None));
        assert!(record.value.len() <= RECORD_BYTES || merged.spans == 1);
    }
    assert_eq!(items(&[merger.finish()]), items(std::slice::from_ref(batch)));
    assert_eq!(items(&batch.halves()), items(std::slice::from_ref(batch)));

    match Encoding::OtlpJson.decode_as(signal, json::from_batch(batch).to_string()) {
        // The stated limit on JSON's nesting is lower than that on protobuf's.
        Err(error) => assert!(error.to_string().contains("recursion limit"), "{error}"),
        Ok(parsed) => assert_eq!((parsed.batch.len(), parsed.refused), (batch.len(), None)),
    }
}

fn assert_valid(signal: Signal, request: &[u8]) {
    match signal {
        Signal::Logs => drop(LogsData::decode(request).unwrap()),
        _ => drop(MetricsData::decode(request).unwrap()),
    }
}

/// The bytes of each item with those of its resource and scope, sorted.
fn items(batches: &[Batch]) -> Vec<[Vec<u8>; 3]> {
    let parts = batches.iter().flat_map(Batch::parts);
    let mut items = Vec::from_iter(parts.map(|part| [part.resource, part.scope, part.span].map(Vec::from)));
    items.sort();
    items
}
