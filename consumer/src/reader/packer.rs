//! Merges records into parcels.

use std::time::{Duration, Instant, SystemTime};

use rdkafka::Message;
use spanferry_buffer::kafka;
use spanferry_schema::{Merger, Refusal};

use crate::parcel::{Lane, Parcel, Source};

#[derive(Debug, Default)]
pub struct Packer {
    merger: Merger,
    sources: Vec<Source>,
    /// When the first record was read, and when it was written.
    opened: Option<(Instant, Option<SystemTime>)>,
}

/// What a record held.
pub struct Contents {
    pub spans: usize,
    /// What cannot be delivered: some spans, or with a count of 0, a record that cannot be read at all.
    pub refused: Option<Refusal>,
}

impl Packer {
    pub fn push(&mut self, source: Source, record: &impl Message) -> Contents {
        match self.merger.push(record.payload().unwrap_or_default()) {
            Ok(merged) => {
                if merged.spans > 0 {
                    self.sources.push(source);
                    self.opened.get_or_insert_with(|| (Instant::now(), kafka::written(record)));
                }
                Contents { spans: merged.spans, refused: merged.refused }
            }
            Err(error) => Contents { spans: 0, refused: Some(Refusal { spans: 0, reason: error.to_string() }) },
        }
    }

    pub fn bytes(&self) -> usize {
        self.merger.bytes()
    }

    /// How much longer the parcel may wait for more records, if it has any.
    pub fn time_left(&self, linger: Duration) -> Option<Duration> {
        self.opened.map(|(opened, _)| linger.saturating_sub(opened.elapsed()))
    }

    pub fn finish(&mut self, lane: Lane) -> Option<Parcel> {
        let batch = self.merger.finish();
        self.opened.take().map(|(_, written)| Parcel {
            batch,
            sources: self.sources.drain(..).collect(),
            lane,
            written,
        })
    }
}
