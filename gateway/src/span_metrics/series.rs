//! What names a series, and what it counts.

use spanferry_schema::SpanOutline;
use spanferry_schema::otlp::trace::v1::span::SpanKind;
use spanferry_schema::otlp::trace::v1::status::StatusCode;

/// The upper bounds of the buckets in milliseconds, which are those of the OpenTelemetry Collector.
pub const BOUNDS: [u64; 16] = [2, 4, 6, 8, 10, 50, 100, 200, 400, 800, 1000, 1400, 2000, 5000, 10_000, 15_000];
pub const NANOSECONDS_PER_MILLISECOND: u64 = 1_000_000;
/// A longer name is cut, since every scrape repeats it twenty times.
const MAX_LABEL_BYTES: usize = 256;

/// The labels of a series.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub service: String,
    pub name: String,
    kind: SpanKind,
    status: StatusCode,
}

impl Key {
    /// Becomes the span's key. It keeps its buffers, so that looking up a series allocates nothing.
    pub fn set(&mut self, span: &SpanOutline<'_>) {
        set_label(&mut self.service, span.service);
        set_label(&mut self.name, span.name);
        self.kind = SpanKind::try_from(span.kind).unwrap_or_default();
        self.status = StatusCode::try_from(span.status).unwrap_or_default();
    }

    pub fn with_each_status(&self) -> impl Iterator<Item = Self> {
        [StatusCode::Unset, StatusCode::Ok, StatusCode::Error].into_iter().map(|status| Self { status, ..self.clone() })
    }

    pub fn kind(&self) -> &'static str {
        self.kind.as_str_name()
    }

    pub fn status(&self) -> &'static str {
        self.status.as_str_name()
    }
}

fn set_label(label: &mut String, text: &str) {
    let mut end = text.len().min(MAX_LABEL_BYTES);
    while !text.is_char_boundary(end) {
        end -= 1;
    }
    label.clear();
    label.push_str(&text[..end]);
}

/// A histogram of durations.
#[derive(Debug, Clone, Copy, Default)]
pub struct Counts {
    /// Each span is in one. The last has no upper bound.
    pub buckets: [u64; BOUNDS.len() + 1],
    pub nanoseconds: u128,
}

impl Counts {
    pub fn add(&mut self, nanoseconds: u64) {
        let bucket = BOUNDS.partition_point(|bound| bound * NANOSECONDS_PER_MILLISECOND < nanoseconds);
        self.buckets[bucket] += 1;
        self.nanoseconds += u128::from(nanoseconds);
    }

    pub fn calls(&self) -> u64 {
        self.buckets.iter().sum()
    }
}
