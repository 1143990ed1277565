//! A record's headers, as plain values.

use std::panic::{AssertUnwindSafe, catch_unwind};

use rdkafka::Message;
use rdkafka::message::{Header, Headers, OwnedHeaders};

/// Names with their values.
pub type RecordHeaders = Vec<(String, Option<Vec<u8>>)>;

/// Leaves out a header whose name is not UTF-8: some clients can write one, and `rdkafka` panics on it.
pub fn read_headers(record: &impl Message) -> RecordHeaders {
    record.headers().map(list_headers).unwrap_or_default()
}

/// Like [`read_headers`], for headers without their record.
pub fn list_headers(all: &impl Headers) -> RecordHeaders {
    let read = |index| catch_unwind(AssertUnwindSafe(|| all.try_get(index))).ok().flatten();
    (0..all.count()).filter_map(read).map(|header| (header.key.to_owned(), header.value.map(Vec::from))).collect()
}

/// `None` if there are none.
pub fn write_headers(headers: &[(String, Option<Vec<u8>>)]) -> Option<OwnedHeaders> {
    let add =
        |all: OwnedHeaders, (key, value): &(String, Option<Vec<u8>>)| all.insert(Header { key, value: value.as_ref() });
    (!headers.is_empty()).then(|| headers.iter().fold(OwnedHeaders::new(), add))
}
