//! A backend that always refuses the bad spans, and at times does worse.

use std::time::Duration;

use spanferry_schema::{Batch, Forwarded, Outage, Refusal, Signal, StoreError, Stored};

use super::audit::Audit;
use super::encoding;
use super::topic::{self, OVERSIZED, POISON, REJECTED, SpanNumber};

#[derive(Default)]
pub enum Backend {
    #[default]
    Healthy,
    /// Refuses this percentage of requests, whatever is in them.
    Failing(StoreError, u8),
    /// Takes no more spans at once than this, unless they are one record of metrics.
    Limited(usize),
    /// Stores only some of each request.
    Partial,
    /// Answers after seconds.
    Late,
    /// Stores the spans, but its answer is lost.
    Withholding,
    /// Refuses new traces, and takes those that it knows.
    Full,
    /// Refuses one tenant.
    Without(Forwarded, StoreError),
}

pub struct Reply {
    pub answer: Result<Stored, StoreError>,
    pub stored: Vec<SpanNumber>,
    pub latency: Duration,
}

impl Backend {
    pub fn any(rng: &mut fastrand::Rng) -> Self {
        let error = match rng.u8(..4) {
            0 => StoreError::Rejected("400".into()),
            1 => StoreError::unavailable(Outage::Failing, "503"),
            2 => StoreError::unavailable(Outage::Throttled, "429"),
            _ => StoreError::unavailable(Outage::Unreachable, "refused"),
        };
        match rng.u8(..14) {
            0 => Self::Failing(error, 100),
            1 => Self::Failing(error, 50),
            2 => Self::Limited(rng.usize(1..8)),
            3 => Self::Partial,
            4 => Self::Late,
            5 => Self::Withholding,
            6 => Self::Full,
            7 | 8 => Self::Without(topic::tenant(rng.u8(..topic::TENANTS)), error),
            _ => Self::Healthy,
        }
    }

    pub fn reply(&self, batch: &Batch, audit: &Audit, is_one_record: bool, rng: &mut fastrand::Rng) -> Reply {
        let spans = encoding::numbers(batch);
        let signal = batch.signal();
        let is_indivisible = signal.is_ordered() && is_one_record;
        let has = |quality| spans.iter().any(|&span| topic::quality(span) == quality);
        let (answer, stored) = match self {
            Self::Failing(error, percent) if rng.u8(..100) < *percent => (Err(error.clone()), 0),
            Self::Limited(most) if spans.len() > *most && !is_indivisible => {
                (Err(StoreError::TooLarge("413".into())), 0)
            }
            Self::Without(tenant, error) if batch.forwarded() == tenant => (Err(error.clone()), 0),
            Self::Full
                if signal == Signal::Traces && !spans.iter().all(|&span| audit.knows_trace(topic::trace(span))) =>
            {
                (Err(StoreError::Rejected("too many live traces".into())), 0)
            }
            _ if has(REJECTED) => (Err(StoreError::Rejected("400 bad".into())), 0),
            _ if has(POISON) => (Err(StoreError::unavailable(Outage::Failing, "503 bad")), 0),
            _ if has(OVERSIZED) => (Err(StoreError::unavailable(Outage::Throttled, "429")), 0),
            _ if signal.is_ordered() && audit.series.refuses(batch) => {
                (Err(StoreError::Rejected("out of order sample".into())), 0)
            }
            Self::Partial => {
                let refusal = Refusal { spans: 1, reason: "too old".into() };
                (Ok(Stored::except(Some(refusal))), spans.len() - 1)
            }
            Self::Withholding => (Err(StoreError::unavailable(Outage::Failing, "timed out")), spans.len()),
            _ => (Ok(Stored::ALL), spans.len()),
        };
        let millis = if matches!(self, Self::Late) { rng.u64(..3000) } else { rng.u64(..40) };
        Reply { answer, stored: spans[..stored].into(), latency: Duration::from_millis(millis) }
    }
}
