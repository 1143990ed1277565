//! Offsets beyond a commit that need no delivery, kept in the commit's metadata.
//!
//! Version 1 reads `spanferry/1 20-35,40-41`, each range ending before its second number. Any other text counts as
//! no ranges, and ranges that do not fit are left out. Both only repeat records.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::Range;

const PREFIX: &str = "spanferry/1 ";
/// Brokers refuse more than 4,096 bytes by default.
const MAX_METADATA_BYTES: usize = 4000;

/// A set of offsets, as ranges that neither overlap nor touch.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Done(BTreeMap<i64, i64>);

impl Done {
    pub fn from_metadata(metadata: &str) -> Self {
        let range =
            |text: &str| text.split_once('-').and_then(|(start, end)| Some(start.parse().ok()?..end.parse().ok()?));
        let ranges =
            metadata.strip_prefix(PREFIX).and_then(|list| list.split(',').map(range).collect::<Option<Vec<_>>>());
        ranges.into_iter().flatten().collect()
    }

    /// The ranges that lie beyond `commit`.
    pub fn to_metadata(&self, commit: i64) -> String {
        let mut text = String::new();
        for (start, end) in self.0.iter().filter(|(_, end)| **end > commit) {
            let before = text.len();
            let _ = write!(text, "{}{start}-{end}", if before == 0 { PREFIX } else { "," });
            if text.len() > MAX_METADATA_BYTES {
                text.truncate(before);
                break;
            }
        }
        text
    }

    pub fn insert(&mut self, range: Range<i64>) {
        if range.is_empty() {
            return;
        }
        let (mut start, mut end) = (range.start, range.end);
        while let Some((&other_start, &other_end)) =
            self.0.range(..=end).next_back().filter(|(_, other_end)| **other_end >= start)
        {
            self.0.remove(&other_start);
            (start, end) = (start.min(other_start), end.max(other_end));
        }
        self.0.insert(start, end);
    }

    /// The first offset from `offset` on that is not done.
    pub fn skip(&self, offset: i64) -> i64 {
        self.0.range(..=offset).next_back().map_or(offset, |(_, &end)| end.max(offset))
    }

    /// The parts of `range` that are done.
    pub fn within(&self, range: Range<i64>) -> impl Iterator<Item = Range<i64>> {
        self.0
            .iter()
            .map(move |(&start, &end)| start.max(range.start)..end.min(range.end))
            .filter(|part| !part.is_empty())
    }

    /// The other parts of `range`.
    pub fn missing(&self, range: Range<i64>) -> Vec<Range<i64>> {
        let mut from = range.start;
        let done = self.within(range.clone()).chain(std::iter::once(range.end..range.end));
        done.map(|done| std::mem::replace(&mut from, done.end)..done.start).filter(|part| !part.is_empty()).collect()
    }

    pub fn forget_before(&mut self, offset: i64) {
        self.0.retain(|_, end| *end > offset);
    }

    pub fn contains(&self, offset: i64) -> bool {
        self.skip(offset) > offset
    }
}

impl FromIterator<Range<i64>> for Done {
    fn from_iter<I: IntoIterator<Item = Range<i64>>>(ranges: I) -> Self {
        let mut done = Self::default();
        ranges.into_iter().for_each(|range| done.insert(range));
        done
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Default::default() })]

        #[test]
        fn it_is_a_set_of_offsets_that_survives_the_metadata(ranges in prop::collection::vec((0..80i64, 0..8i64), 0..20), commit in 0..80i64) {
            let (mut done, mut model) = (Done::default(), BTreeSet::new());
            for (start, length) in ranges {
                done.insert(start..start + length);
                model.extend(start..start + length);
            }
            let restored = Done::from_metadata(&done.to_metadata(commit));
            prop_assert!(done.missing(commit..90).into_iter().flatten().eq((commit..90).filter(|offset| !model.contains(offset))));
            for offset in commit..100 {
                let expected = (offset..).find(|offset| !model.contains(offset));
                prop_assert_eq!((Some(done.skip(offset)), Some(restored.skip(offset))), (expected, expected));
            }
        }
    }

    #[test]
    fn version_1_is_read_and_anything_else_claims_nothing() {
        assert_eq!(Done::from_metadata("spanferry/1 20-35,40-41"), Done([(20, 35), (40, 41)].into()));
        for other in ["", "spanferry/2 20-35", "spanferry/1 20-35,x", "someone else's"] {
            assert_eq!(Done::from_metadata(other), Done::default());
        }
    }

    #[test]
    fn too_many_ranges_are_cut_to_what_a_broker_takes() {
        let done = Done((0..5000).map(|n| (n * 10, n * 10 + 5)).collect());
        let metadata = done.to_metadata(0);
        assert!((3900..=4096).contains(&metadata.len()));
        assert!(Done::from_metadata(&metadata).0.iter().all(|(start, end)| done.0[start] == *end));
    }
}
