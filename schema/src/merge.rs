use std::sync::Arc;

use crate::layout::{Scanned, Scanner};
use crate::{Batch, DecodeError, Refusal, Repairs, Signal};

/// Joins records into one large batch, in which equal resources and scopes stand once. Metrics keep their order instead.
#[derive(Debug, Default)]
pub struct Merger {
    scanner: Scanner,
    span_bytes: Vec<u8>,
    inputs: u32,
    /// The size of the records so far.
    record_bytes: usize,
}

/// What one record added to a [`Merger`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Merged {
    /// Counts the records that added spans since the last [`Merger::finish`], from 0.
    pub input: usize,
    /// How many spans it added.
    pub spans: usize,
    /// Its invalid spans, which were left out.
    pub refused: Option<Refusal>,
    /// What was changed so that its spans could be added.
    pub repairs: Repairs,
}

impl Merger {
    /// A merger for records of this signal. The default is for traces.
    pub fn new(signal: Signal) -> Self {
        Self { scanner: Scanner::new(signal), ..Self::default() }
    }

    /// The signal of its records.
    pub fn signal(&self) -> Signal {
        self.scanner.signal
    }

    /// Validates a record's value and adds its spans. An error adds none.
    pub fn push(&mut self, record: &[u8]) -> Result<Merged, DecodeError> {
        let before = self.scanner.items.len();
        let Scanned { refused, repaired, repairs } = self.scanner.scan(record)?;
        let record = repaired.as_deref().unwrap_or(record);
        let added = &mut self.scanner.items[before..];
        for (position, span) in (0..).zip(added.iter_mut()) {
            let start = self.span_bytes.len() as u32;
            self.span_bytes.extend_from_slice(&record[span.range()]);
            span.start = start;
            span.input = self.inputs;
            span.position = position;
        }
        let merged = Merged { input: self.inputs as usize, spans: added.len(), refused, repairs };
        self.inputs += u32::from(merged.spans > 0);
        self.record_bytes += record.len();
        Ok(merged)
    }

    /// The number of spans so far.
    pub fn spans(&self) -> usize {
        self.scanner.items.len()
    }

    /// The size of the batch so far, but for a few bytes of framing per span.
    pub fn bytes(&self) -> usize {
        // Where the order is kept, each record has its own copy of what encloses its items.
        if self.signal().is_ordered() {
            self.record_bytes
        } else {
            self.span_bytes.len() + self.scanner.envelopes.size()
        }
    }

    /// Returns the batch and starts a new one.
    pub fn finish(&mut self) -> Batch {
        /// One huge record should not pin its size for good.
        const KEPT_CAPACITY: usize = 4 << 20;
        let envelopes = Arc::new(std::mem::take(&mut self.scanner.envelopes));
        let batch = Batch::assemble(self.scanner.signal, &self.span_bytes, envelopes, &mut self.scanner.items);
        self.scanner.reset();
        self.span_bytes.clear();
        self.span_bytes.shrink_to(KEPT_CAPACITY);
        self.inputs = 0;
        self.record_bytes = 0;
        batch
    }
}
