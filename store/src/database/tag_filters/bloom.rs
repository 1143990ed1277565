//! A Bloom filter of tags. Its bits are stored, so the hashing must never change.
//!
//! All bits of a token lie in one bucket, so that a search needs only that bucket of each filter.

use twox_hash::XxHash64;

use crate::TagValue;

pub const BUCKET_BYTES: usize = 32;
/// With one bit in each of eight words, about one in 5,000 absent tokens then passes.
const BYTES_PER_TOKEN: usize = 3;
const MOST_BUCKETS: usize = 8192;

/// The hash of a key, or of a key with a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Token(u64);

impl Token {
    pub fn of_key(key: &str) -> Self {
        Self(XxHash64::oneshot(0, key.as_bytes()))
    }

    /// Texts that a search may take for equal, such as `90` and `90.0`, give the same token.
    pub fn with_text(self, text: &str) -> Self {
        Self(match text.parse::<f64>() {
            // Adding zero turns -0 into 0.
            Ok(number) if !number.is_nan() => XxHash64::oneshot(self.0, &(number + 0.0).to_le_bytes()),
            _ => XxHash64::oneshot(self.0, text.as_bytes()),
        })
    }

    pub fn with_value(self, value: &TagValue) -> Self {
        match value {
            TagValue::Text(text) => self.with_text(text),
            other => self.with_text(&other.to_string()),
        }
    }

    /// Its bucket is this number modulo the count of buckets.
    pub fn position(self) -> u32 {
        (self.0 >> 40) as u32
    }

    /// The byte and the bit that it has in each 32-bit word of its bucket.
    fn bits(self) -> impl Iterator<Item = (usize, u8)> {
        (0..8).map(move |word| {
            let bit = (self.0 >> (5 * word)) as usize % 32;
            (4 * word + bit / 8, 1 << (bit % 8))
        })
    }

    /// A bucket that is cut short rules nothing out.
    pub fn may_be_in(self, bucket: &[u8]) -> bool {
        self.bits().all(|(byte, bit)| bucket.get(byte).is_none_or(|byte| byte & bit != 0))
    }
}

pub fn filter_of(mut tokens: Vec<Token>) -> Vec<u8> {
    tokens.sort_unstable();
    tokens.dedup();
    let buckets = (tokens.len() * BYTES_PER_TOKEN).div_ceil(BUCKET_BYTES).clamp(1, MOST_BUCKETS);
    let mut filter = vec![0; buckets * BUCKET_BYTES];
    for token in tokens {
        let start = token.position() as usize % buckets * BUCKET_BYTES;
        token.bits().for_each(|(byte, bit)| filter[start + byte] |= bit);
    }
    filter
}

pub fn filter_of_everything() -> Vec<u8> {
    vec![u8::MAX; BUCKET_BYTES]
}

#[cfg(test)]
mod tests {
    use std::cmp::Ordering;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::query::compare;

    const NUMBER: &str = "[-+]?(0|00|1|01|9007199254740993|inf|NaN)(\\.0?)?(e0)?";

    fn value() -> impl Strategy<Value = TagValue> {
        prop_oneof![
            NUMBER.prop_map(TagValue::Text),
            prop::sample::select(vec![-1, 0, 1, 9_007_199_254_740_993]).prop_map(TagValue::Int),
            prop::sample::select(vec![-0.0, 0.0, 1.0, f64::INFINITY, f64::NAN]).prop_map(TagValue::Double),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(7),
            failure_persistence: None,
            cases: 5000,
            ..Default::default()
        })]

        #[test]
        fn values_that_a_search_takes_for_equal_have_one_token(value in value(), text in NUMBER) {
            let key = Token::of_key("n");
            let is_equal = compare(&value, &text) == Some(Ordering::Equal);
            prop_assert!(!is_equal || key.with_value(&value) == key.with_text(&text));
        }
    }

    #[test]
    fn a_filter_passes_all_its_tokens_and_few_others() {
        let token = |number: u32| Token::of_key("id").with_text(&number.to_string());
        let filter = filter_of((0..3000).map(token).collect());
        let buckets = Vec::from_iter(filter.chunks(BUCKET_BYTES));
        let passes = |token: &Token| token.may_be_in(buckets[token.position() as usize % buckets.len()]);
        assert_eq!((0..3000).map(token).filter(passes).count(), 3000);
        assert!((3000..103_000).map(token).filter(passes).count() < 50);
    }

    #[test]
    fn the_stored_bits_stay_as_they_are() {
        let key = Token::of_key("status");
        let filter = filter_of(vec![key, key.with_text("500"), key.with_text("ok")]);
        assert_eq!(hex::encode(filter), "02000110a0000010008800020002500000002001008010014000010120030000");
    }
}
