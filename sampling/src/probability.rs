//! The `probabilistic` policy.

use spanferry_schema::TraceId;

use crate::threshold::{RANDOMNESS_RANGE, Threshold};

const DEFAULT_SALT: &str = "default-hash-seed";
const FNV_OFFSET: u64 = 0xcbf2_9ce4_8422_2325;
const FNV_PRIME: u64 = 0x0100_0000_01b3;

/// A share of all traces.
#[derive(Debug)]
pub struct Probability {
    hashed_salt: u64,
    highest_hash: u64,
    pub threshold: Threshold,
}

impl Probability {
    pub fn new(percentage: f64, salt: &str) -> Self {
        let ratio = (percentage / 100.0).clamp(0.0, 1.0);
        let salt = if salt.is_empty() { DEFAULT_SALT } else { salt };
        let kept = ratio * RANDOMNESS_RANGE as f64;
        let kept = if kept < 1.0 { 0 } else { kept.round() as u64 };
        Self {
            hashed_salt: fnv1a(FNV_OFFSET, salt.as_bytes()),
            highest_hash: highest_hash(ratio),
            threshold: Threshold(RANDOMNESS_RANGE - kept),
        }
    }

    pub fn keeps_by_hash(&self, trace: TraceId) -> bool {
        fnv1a(self.hashed_salt, &trace.to_bytes()) <= self.highest_hash
    }

    /// `explicit` is the `rv` of the trace's `tracestate`.
    pub fn keeps_by_randomness(&self, trace: TraceId, explicit: Option<u64>) -> bool {
        let of_id = u128::from_be_bytes(trace.to_bytes()) as u64 % RANDOMNESS_RANGE;
        explicit.unwrap_or(of_id) >= self.threshold.0
    }
}

fn fnv1a(start: u64, bytes: &[u8]) -> u64 {
    bytes.iter().fold(start, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(FNV_PRIME))
}

/// The Collector rounds `ratio * (2^64 - 1)` to 64 significant bits and cuts off the fraction. That product lies below
/// `ratio * 2^64` by at least half of the last bit, so it rounds to the number just before.
fn highest_hash(ratio: f64) -> u64 {
    let scaled = (ratio * 2f64.powi(64)).ceil() as u128;
    scaled.saturating_sub(1) as u64
}
