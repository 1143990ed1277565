//! Telling a repeat of a log record from a second line that reads the same, which is its *twin*.
//!
//! A log record has no ID. But a repeat comes in another input, which is a request or a Kafka record, so the identical
//! records of one input are twins. They are numbered, and get the same numbers when the input comes again.

use std::collections::HashMap;

use spanferry_schema::Batch;

/// Which of the identical records of its input a record is.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Twin {
    /// So many came before it.
    Number(u32),
    /// The batch lacks some of the records before it, so only its position in the input tells it from those. That may
    /// store a repeat again, where counting would lose a twin.
    Position(u32),
}

impl Twin {
    pub fn to_bytes(self) -> [u8; 8] {
        match self {
            Self::Number(number) => i64::from(number).to_le_bytes(),
            Self::Position(position) => (!i64::from(position)).to_le_bytes(),
        }
    }
}

/// One for each record of the batch. `contents` has their hashes.
pub fn twins(batch: &Batch, contents: &[[u8; 16]]) -> Vec<Twin> {
    let mut places = Vec::from_iter(batch.inputs().zip(batch.positions()).enumerate());
    places.sort_unstable_by_key(|&(_, place)| place);
    let mut twins = vec![Twin::Number(0); places.len()];
    for input in places.chunk_by(|(_, a), (_, b)| a.0 == b.0) {
        let mut counts: HashMap<[u8; 16], u32> = HashMap::new();
        for (earlier, &(index, (_, position))) in (0..).zip(input) {
            let count = counts.entry(contents[index]).or_default();
            twins[index] = if earlier == position { Twin::Number(*count) } else { Twin::Position(position) };
            *count += 1;
        }
    }
    twins
}
