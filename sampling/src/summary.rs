use crate::bits::Bits;

/// All that the policies need to know of some spans of one trace. It means something only to the policies that it was
/// made for. The default is that of no spans.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Summary {
    /// The conditions that a span has met, and what rate limits have answered.
    pub(crate) bits: Bits,
    /// The complement of the earliest start, so that the greater one wins and the default loses.
    pub(crate) inverted_start: u64,
    pub(crate) end: u64,
    /// One more than the greatest `rv` in a `tracestate`, or 0 if there was none.
    pub(crate) randomness: u64,
    pub(crate) bytes: u64,
    pub(crate) spans: u32,
    pub(crate) has_root: bool,
}

const _: () = assert!(size_of::<Summary>() <= 64 && align_of::<Summary>() <= 8);

impl Summary {
    /// Adds other spans of the same trace. Neither the order nor the grouping of merges matters.
    #[inline]
    pub fn merge(&mut self, other: &Summary) {
        self.bits |= other.bits;
        self.inverted_start = self.inverted_start.max(other.inverted_start);
        self.end = self.end.max(other.end);
        self.randomness = self.randomness.max(other.randomness);
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.spans = self.spans.saturating_add(other.spans);
        self.has_root |= other.has_root;
    }

    /// The number of spans. One that came twice counts twice.
    pub fn spans(&self) -> u64 {
        self.spans.into()
    }

    /// Their size as OTLP protobuf. A resource or scope counts once for each request that it came in.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Whether any of them has no parent.
    pub fn has_root(&self) -> bool {
        self.has_root
    }

    /// Whole milliseconds from the earliest start to the latest end. It is negative if the end comes first.
    pub(crate) fn millis(&self) -> i64 {
        self.end.wrapping_sub(!self.inverted_start) as i64 / 1_000_000
    }
}
