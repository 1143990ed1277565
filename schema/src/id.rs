use std::fmt;

/// The 16 bytes that the spans of one trace share. Displays as lowercase hex.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TraceId(u128);

impl TraceId {
    /// That of an item that belongs to no trace.
    pub const NONE: Self = Self(0);

    /// Reads the ID as it stands in OTLP.
    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(u128::from_be_bytes(bytes))
    }

    /// The ID as it stands in OTLP.
    pub fn to_bytes(self) -> [u8; 16] {
        self.0.to_be_bytes()
    }

    /// Reads up to 32 hex digits in either case, as Jaeger and Zipkin shorten them.
    pub fn from_hex(text: &str) -> Option<Self> {
        let is_hex = text.len() <= 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        u128::from_str_radix(text, 16).ok().filter(|_| is_hex).map(Self)
    }

    /// Reads a Kafka key written by [`TraceId::key`], or the half as long one of Jaeger's encodings.
    pub fn from_key(key: &[u8]) -> Option<Self> {
        Self::from_hex(str::from_utf8(key).ok().filter(|key| matches!(key.len(), 16 | 32))?)
    }

    /// Whether this trace is among the share `ratio` that sampling keeps. Every process and release decides alike,
    /// and what a ratio keeps, every higher one keeps too.
    pub fn is_sampled(self, ratio: f64) -> bool {
        // SplitMix64's finaliser, since IDs need not be random in either half.
        let steps = [(30, 0xbf58_476d_1ce4_e5b9), (27, 0x94d0_49bb_1331_11eb), (31, 1)];
        let mix =
            |half: u64| steps.iter().fold(half, |bits, &(shift, factor)| (bits ^ bits >> shift).wrapping_mul(factor));
        let mixed = mix(self.0 as u64 ^ mix((self.0 >> 64) as u64));
        ((mixed >> 11) as f64) < ratio * (1u64 << 53) as f64
    }

    /// The Kafka key: 32 lowercase hex characters.
    pub fn key(self) -> [u8; 32] {
        let bytes = self.0.to_be_bytes();
        std::array::from_fn(|i| b"0123456789abcdef"[usize::from(bytes[i / 2] >> (4 - i % 2 * 4) & 0xf)])
    }
}

impl fmt::Display for TraceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

/// The 8 bytes that name a span within its trace. Displays as lowercase hex.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SpanId(u64);

impl SpanId {
    /// That of an item that belongs to no span.
    pub const NONE: Self = Self(0);

    /// Reads the ID as it stands in OTLP.
    pub fn from_bytes(bytes: [u8; 8]) -> Self {
        Self(u64::from_be_bytes(bytes))
    }
}

impl fmt::Display for SpanId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}
