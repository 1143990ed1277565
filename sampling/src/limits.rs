//! Token buckets, for the policies that limit a rate.

/// How much a limit lets through, over all partitions.
#[derive(Debug, Clone, Copy)]
pub struct Rate {
    pub per_second: u64,
    pub burst: u64,
    /// Whether tokens come back only when a second begins, as those of a `composite` do.
    pub is_stepped: bool,
}

/// The state of a file's rate limits on one partition.
#[derive(Debug, Clone)]
pub struct Limits {
    buckets: Vec<Bucket>,
    shares: u32,
}

/// Amounts are thousandths of a token, times the number of shares. So a millisecond adds a whole number of them.
#[derive(Debug, Clone)]
struct Bucket {
    rate: Rate,
    /// It is negative while the bucket is in debt.
    balance: i128,
    filled_at: i128,
}

impl Limits {
    pub(crate) fn new(rates: &[Rate], shares: u32) -> Self {
        let full = |&rate: &Rate| Bucket { rate, balance: capacity(rate), filled_at: i64::MIN.into() };
        Self { buckets: rates.iter().map(full).collect(), shares: shares.max(1) }
    }

    /// Takes `tokens` from a bucket, if it has them. A trace that is too large for this partition's part of the burst,
    /// but not for the whole, needs a full bucket and leaves it in debt.
    pub(crate) fn take(&mut self, bucket: usize, tokens: u64, millis: i64) -> bool {
        let Some(bucket) = self.buckets.get_mut(bucket) else { return false };
        bucket.refill(millis.into());
        let cost = i128::from(tokens) * 1000 * i128::from(self.shares);
        let is_granted = tokens <= bucket.rate.burst && bucket.balance >= cost.min(capacity(bucket.rate));
        if is_granted {
            bucket.balance -= cost;
        }
        is_granted
    }
}

impl Bucket {
    fn refill(&mut self, millis: i128) {
        let now = if self.rate.is_stepped { millis - millis.rem_euclid(1000) } else { millis };
        let elapsed = (now - self.filled_at).max(0);
        let added = elapsed.saturating_mul(self.rate.per_second.into());
        self.balance = self.balance.saturating_add(added).min(capacity(self.rate));
        self.filled_at += elapsed;
    }
}

fn capacity(rate: Rate) -> i128 {
    i128::from(rate.burst) * 1000
}
