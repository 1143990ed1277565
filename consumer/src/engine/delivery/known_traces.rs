//! The traces that the backend has lately accepted. A full backend still takes their spans, so those prove nothing.
//! Logs and metrics have no such rule, and are always new.

use spanferry_schema::{Batch, Signal, TraceId};

const SLOT_BITS: u32 = 16;

/// Each trace has one slot, and pushes out the one before it. So under heavy traffic it soon counts as new again.
#[derive(Debug)]
pub struct KnownTraces(Box<[u32]>);

impl Default for KnownTraces {
    fn default() -> Self {
        Self(vec![0; 1 << SLOT_BITS].into())
    }
}

impl KnownTraces {
    /// Returns whether any of them was new.
    pub fn insert(&mut self, batch: &Batch) -> bool {
        if batch.signal() != Signal::Traces {
            return true;
        }
        let mut has_new = false;
        for (trace, _) in batch.ids() {
            let (slot, mark) = locate(trace);
            has_new |= std::mem::replace(&mut self.0[slot], mark) != mark;
        }
        has_new
    }

    /// The indexes of the batch's spans whose trace is new.
    pub fn new_spans(&self, batch: &Batch) -> Vec<usize> {
        let is_new = |trace| {
            let (slot, mark) = locate(trace);
            batch.signal() != Signal::Traces || self.0[slot] != mark
        };
        batch.ids().enumerate().filter(|(_, (trace, _))| is_new(*trace)).map(|(index, _)| index).collect()
    }
}

/// A trace's slot, and what stands there for it, which is never 0.
fn locate(trace: TraceId) -> (usize, u32) {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let bits = u128::from_be_bytes(trace.to_bytes());
    let hash = (((bits >> 64) as u64).wrapping_mul(ODD) ^ bits as u64).wrapping_mul(ODD);
    ((hash >> (u64::BITS - SLOT_BITS)) as usize, (hash >> SLOT_BITS) as u32 | 1)
}
