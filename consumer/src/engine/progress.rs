//! What a commit's metadata says: what needs no delivery beyond the commit, and which log that belongs to.
//!
//! docs/formats.md describes both versions. Any other text claims nothing, and what does not fit is left out. Both
//! only repeat spans.

use std::collections::BTreeMap;
use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

use spanferry_buffer::kafka::Commit;

use super::epochs::{Epochs, Newest};
use super::offset_set::OffsetSet;
use super::tenant::TenantKey;

const VERSION_1: &str = "spanferry/1 ";
const VERSION_2: &str = "spanferry/2";
/// Reached only by a commit that stands still through as many changes of leader.
const MAX_EPOCHS: usize = 32;
/// Brokers refuse more than 4,096 bytes by default.
const MAX_METADATA_BYTES: usize = 4000;
/// A range that is left out repeats many records, and an unfinished record only itself.
const MAX_BYTES_OF_RANGES: usize = 3000;
const MAX_BYTES_OF_POSTPONED: usize = 2000;

/// What a partition's owner knows beyond its commit.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Progress {
    /// All of these are delivered, except those that are postponed.
    pub done: OffsetSet,
    /// Each tenant's records at these offsets are still to be read.
    pub postponed: BTreeMap<TenantKey, OffsetSet>,
    /// A hash of the settings that have decided each record's tenant.
    pub tenant_settings: u64,
    /// By offset.
    pub unfinished: BTreeMap<i64, Unfinished>,
    pub epochs: Epochs,
    /// Only with tail sampling. No decision depends on it.
    pub waiting: Option<Waiting>,
}

/// What tail sampling is waiting for.
#[derive(Debug, Clone, PartialEq)]
pub struct Waiting {
    /// How long it waits for each trace.
    pub wait: Duration,
    /// From the first record that is not decided, to the last one that was read.
    pub undecided: Range<i64>,
    /// How far the partition's time has got, in milliseconds since 1970, or 0 if nothing waits.
    pub time: i64,
}

/// A record of which some [parts](super::batch::Parts) are confirmed, or keep failing.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Unfinished {
    /// How many it has. If it is read with another number, as with another encoding, the rest does not apply.
    pub parts: u32,
    pub confirmed: OffsetSet,
    pub failing: BTreeMap<u32, Suspicion>,
}

/// How far the check of a span that keeps failing has got.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Suspicion {
    /// How long it has been failing while the backend was up.
    pub failing_for: Duration,
    /// How many steps in a row have spoken against it.
    pub steps: u32,
}

impl Unfinished {
    /// Whether this can be said of a record with so many parts.
    pub fn fits(&self, parts: u32) -> bool {
        let parts_confirmed = self.confirmed.within(0..parts.into()).eq(self.confirmed.iter());
        self.parts == parts && parts_confirmed
    }
}

impl Progress {
    pub fn from_metadata(metadata: &str) -> Self {
        Self::parse_version_1(metadata).or_else(|| Self::parse_version_2(metadata)).unwrap_or_default()
    }

    /// Claims nothing if the metadata was written for another offset. MirrorMaker copies it to the offset that it has
    /// translated for another cluster, where the numbers in it mean other records.
    pub fn from_commit(commit: &Commit) -> Self {
        let written_for = commit.metadata.split(' ').find_map(|field| field.strip_prefix("at="));
        let is_moved = written_for.is_some_and(|offset| offset.parse() != Ok(commit.offset));
        if is_moved { Self::default() } else { Self::from_metadata(&commit.metadata) }
    }

    fn parse_version_1(metadata: &str) -> Option<Self> {
        let range = |text| parse_pair(text, '-').map(|(start, end)| start..end);
        let done = parse_list(metadata.strip_prefix(VERSION_1)?, range)?;
        Some(Self { done, ..Self::default() })
    }

    fn parse_version_2(metadata: &str) -> Option<Self> {
        let mut progress = Self::default();
        for field in metadata.strip_prefix(VERSION_2)?.strip_prefix(' ')?.split(' ') {
            match field.split_once('=')? {
                ("epochs", list) => progress.epochs = parse_list(list, |pair| parse_pair(pair, ':'))?,
                ("newest", pair) => {
                    let (end, millis) = parse_pair(pair, ':')?;
                    progress.epochs.newest = Some(Newest { end, millis });
                }
                ("postponed", list) => {
                    let (settings, tenants) = list.split_once(';')?;
                    progress.tenant_settings = u64::from_str_radix(settings, 16).ok()?;
                    progress.postponed = tenants.split(';').map(parse_postponed).collect::<Option<_>>()?;
                }
                ("waiting", numbers) => progress.waiting = Some(parse_waiting(numbers)?),
                ("done", list) => progress.done = parse_runs(list)?,
                ("unfinished", list) => {
                    progress.unfinished = list.split(';').map(parse_unfinished).collect::<Option<_>>()?
                }
                // A later release may add fields that are safe to ignore.
                _ => {}
            }
        }
        Some(progress)
    }

    /// Drops what is said of the records from `offset` on.
    pub fn forget_from(&mut self, offset: i64) {
        self.done = self.done.within(0..offset).collect();
        self.unfinished.split_off(&offset);
        self.postponed.values_mut().for_each(|offsets| *offsets = offsets.within(0..offset).collect());
        self.postponed.retain(|_, offsets| !offsets.is_empty());
    }

    pub fn first_postponed(&self) -> Option<i64> {
        self.postponed.values().filter_map(|offsets| Some(offsets.bounds()?.start)).min()
    }

    /// The offsets that are delivered whichever tenant they have.
    pub fn surely_done(&self) -> OffsetSet {
        let postponed: OffsetSet = self.postponed.values().flat_map(OffsetSet::iter).collect();
        self.done.iter().flat_map(|range| postponed.missing(range)).collect()
    }

    /// Appends the tenants that fit, and returns the first offset of those that do not.
    fn append_postponed(&self, text: &mut String) -> Option<i64> {
        let bounds = |(tenant, offsets)| Some((OffsetSet::bounds(offsets)?.start, tenant, offsets));
        let mut tenants = Vec::from_iter(self.postponed.iter().filter_map(bounds));
        tenants.sort_unstable_by_key(|(first, tenant, _)| (*first, *tenant));
        let items = tenants
            .iter()
            .map(|(_, tenant, offsets)| format!("{tenant:x}/{}", Vec::from_iter(write_runs(offsets.iter())).join(",")));
        let label = format!(" postponed={:x};", self.tenant_settings);
        let written = append(text, &label, ";", items, MAX_BYTES_OF_POSTPONED);
        tenants.get(written).map(|(first, ..)| *first)
    }

    /// Drops what was noted under epochs that this log has never had: it is from damage, or from another cluster.
    pub fn forget_after(&mut self, leader_epoch: i32) {
        if self.epochs.latest() > Some(leader_epoch) {
            self.epochs = self.epochs.iter().filter(|(epoch, _)| *epoch <= leader_epoch).collect();
            self.forget_from(self.epochs.iter().map(|(_, end)| end).max().unwrap_or(0));
        }
    }

    /// What lies beyond `commit`, in version 2, or no text if there is nothing to say.
    pub fn to_metadata(&self, commit: i64) -> String {
        let epochs = Vec::from_iter(self.epochs.iter().take(MAX_EPOCHS));
        // A range without its epoch could outlive a cut.
        let covered = commit..epochs.iter().map(|(_, end)| *end).max().unwrap_or(i64::MAX);
        let epochs = epochs.iter().map(|(epoch, end)| format!("{epoch}:{end}"));
        let newest = self.epochs.newest.map(|Newest { end, millis }| format!("{end}:{millis}"));
        let waiting = self.waiting.iter().map(|Waiting { wait, undecided, time }| {
            format!("{}:{}-{}:{time}", wait.as_millis(), undecided.start, undecided.end)
        });
        let unfinished = self.unfinished.iter().filter(|(offset, _)| covered.contains(offset));
        let unfinished = unfinished.map(|(&offset, record)| write_unfinished(offset, record));

        let heading = format!("{VERSION_2} at={commit}");
        let mut text = heading.clone();
        append(&mut text, " epochs=", ",", epochs, MAX_METADATA_BYTES);
        append(&mut text, " newest=", "", newest.into_iter(), MAX_METADATA_BYTES);
        append(&mut text, " waiting=", "", waiting, MAX_METADATA_BYTES);
        let left_out = self.append_postponed(&mut text);
        let done = self.done.within(covered.start..covered.end.min(left_out.unwrap_or(i64::MAX)));
        append(&mut text, " done=", ",", write_runs(done), MAX_BYTES_OF_RANGES);
        append(&mut text, " unfinished=", ";", unfinished, MAX_METADATA_BYTES);
        if text == heading { String::new() } else { text }
    }
}

/// How the progress of `dlq replay` is kept.
impl OffsetSet {
    pub fn from_metadata(metadata: &str) -> Self {
        Progress::from_metadata(metadata).done
    }

    /// The ranges that lie beyond `commit`, in version 1.
    pub fn to_metadata(&self, commit: i64) -> String {
        let beyond = self.iter().filter(|range| range.end > commit);
        let mut text = String::new();
        append(
            &mut text,
            VERSION_1,
            ",",
            beyond.map(|Range { start, end }| format!("{start}-{end}")),
            MAX_METADATA_BYTES,
        );
        text
    }
}

fn parse_pair<A: FromStr, B: FromStr>(text: &str, separator: char) -> Option<(A, B)> {
    let (first, second) = text.split_once(separator)?;
    Some((first.parse().ok()?, second.parse().ok()?))
}

fn parse_list<'a, T, All: FromIterator<T>>(list: &'a str, parse: impl FnMut(&'a str) -> Option<T>) -> Option<All> {
    list.split_terminator(',').map(parse).collect()
}

/// Each run is `GAP+LENGTH`, where the gap counts from the end of the run before, or from 0.
fn parse_runs(list: &str) -> Option<OffsetSet> {
    let mut end: i64 = 0;
    parse_list(list, |run| {
        let (gap, length) = parse_pair(run, '+')?;
        let start = end.checked_add_unsigned(gap)?;
        end = start.checked_add_unsigned(length)?;
        Some(start..end)
    })
}

fn write_runs(ranges: impl Iterator<Item = Range<i64>>) -> impl Iterator<Item = String> {
    let mut last_end = 0;
    ranges.map(move |Range { start, end }| {
        let gap = start - last_end;
        last_end = end;
        format!("{gap}+{}", end - start)
    })
}

/// `MILLISECONDS:START-END:TIME`.
fn parse_waiting(text: &str) -> Option<Waiting> {
    let [millis, offsets, time] = Vec::from_iter(text.split(':'))[..] else { return None };
    let (start, end) = parse_pair(offsets, '-')?;
    Some(Waiting { wait: Duration::from_millis(millis.parse().ok()?), undecided: start..end, time: time.parse().ok()? })
}

/// `TENANT/RUNS`.
fn parse_postponed(text: &str) -> Option<(TenantKey, OffsetSet)> {
    let (tenant, runs) = text.split_once('/')?;
    Some((TenantKey::from_str_radix(tenant, 16).ok()?, parse_runs(runs)?))
}

/// `OFFSET/PARTS/CONFIRMED/FAILING`.
fn parse_unfinished(text: &str) -> Option<(i64, Unfinished)> {
    let [offset, parts, confirmed, failing] = Vec::from_iter(text.split('/'))[..] else { return None };
    let record = Unfinished {
        parts: parts.parse().ok()?,
        confirmed: parse_runs(confirmed)?,
        failing: parse_list(failing, parse_suspect)?,
    };
    Some((offset.parse().ok()?, record))
}

/// `PART:MILLISECONDS:STEPS`.
fn parse_suspect(text: &str) -> Option<(u32, Suspicion)> {
    let [part, millis, steps] = parse_numbers(text)?[..] else { return None };
    Some((part, Suspicion { failing_for: Duration::from_millis(millis.into()), steps }))
}

fn parse_numbers(text: &str) -> Option<Vec<u32>> {
    text.split(':').map(|number| number.parse().ok()).collect()
}

fn write_suspect((part, suspicion): (&u32, &Suspicion)) -> String {
    let millis = suspicion.failing_for.as_millis().min(u32::MAX.into());
    format!("{part}:{millis}:{}", suspicion.steps)
}

fn write_unfinished(offset: i64, record: &Unfinished) -> String {
    let confirmed = Vec::from_iter(write_runs(record.confirmed.iter()));
    let failing = Vec::from_iter(record.failing.iter().map(write_suspect));
    format!("{offset}/{}/{}/{}", record.parts, confirmed.join(","), failing.join(","))
}

/// Appends `label` and the items up to the first that would take `text` past `limit`, unless there are none.
/// Returns how many items that is.
fn append(text: &mut String, label: &str, separator: &str, items: impl Iterator<Item = String>, limit: usize) -> usize {
    let mut count = 0;
    for item in items {
        let prefix = if count == 0 { label } else { separator };
        if text.len() + prefix.len() + item.len() > limit {
            break;
        }
        text.push_str(prefix);
        text.push_str(&item);
        count += 1;
    }
    count
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn five_hundred_stuck_records_among_a_billion_fit() {
        let done: OffsetSet = (0..500).map(|n| 1_000_000_000 + n * 50).map(|stuck| stuck + 1..stuck + 50).collect();
        let progress = Progress { done, ..Progress::default() };
        assert_eq!(Progress::from_metadata(&progress.to_metadata(1_000_000_000)), progress);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Default::default() })]

        #[test]
        fn no_text_causes_a_panic(list in "([0-9]{1,20}[+:/,;-]{1,2}){0,8}[0-9]{0,20}", field in "epochs|newest|waiting|postponed|done|unfinished") {
            let text = Progress::from_metadata(&format!("spanferry/2 {field}={list}")).to_metadata(0);
            prop_assert_eq!(Progress::from_metadata(&text).to_metadata(0), text);
        }

        #[test]
        fn it_is_a_set_of_offsets_that_survives_the_metadata(ranges in prop::collection::vec((0..80i64, 0..8i64), 0..20), commit in 0..80i64) {
            let (mut done, mut model) = (OffsetSet::default(), BTreeSet::new());
            for (start, length) in ranges {
                done.insert(start..start + length);
                model.extend(start..start + length);
            }
            let restored = OffsetSet::from_metadata(&done.to_metadata(commit));
            let version_2 = Progress { done: done.clone(), ..Progress::default() }.to_metadata(commit);
            prop_assert!(OffsetSet::from_metadata(&version_2).iter().eq(done.within(commit..90)));
            prop_assert!(done.missing(commit..90).into_iter().flatten().eq((commit..90).filter(|offset| !model.contains(offset))));
            for offset in commit..100 {
                let expected = (offset..).find(|offset| !model.contains(offset));
                prop_assert_eq!((Some(done.skip(offset)), Some(restored.skip(offset))), (expected, expected));
            }
        }
    }

    #[test]
    fn version_1_is_read_and_anything_else_claims_nothing() {
        assert_eq!(OffsetSet::from_metadata("spanferry/1 20-35,40-41"), OffsetSet::from_iter([20..35, 40..41]));
        for other in ["", "spanferry/2 20-35", "spanferry/1 20-35,x", "someone else's"] {
            assert_eq!(OffsetSet::from_metadata(other), OffsetSet::default());
        }
    }

    #[test]
    fn version_2_is_read_and_written_back_the_same() {
        for text in [
            "spanferry/2 at=15 epochs=0:38,3:60 newest=41:1767225600000 done=20+15,5+1 unfinished=15/8/0+3,1+4/3:42000:17;35/2/0+1/",
            "spanferry/2 at=15 epochs=7:15",
            "spanferry/2 at=15 epochs=0:90 waiting=30000:60-90:1767225600000 done=15+45",
            "spanferry/2 at=15 postponed=0;9e1f/15+20,5+1;0/30+2 done=15+26",
        ] {
            assert_eq!(Progress::from_metadata(text).to_metadata(15), text);
        }
        let progress = Progress::from_metadata("spanferry/2 at=15 epochs=0:38,3:60 done=20+15,5+1");
        assert_eq!(progress.done, OffsetSet::from_iter([20..35, 40..41]));
        assert!(progress.epochs.iter().eq([(0, 38), (3, 60)]));
        assert_eq!(Progress::from_metadata("spanferry/2 at=15 epochs=0:x done=20+15"), Progress::default());
    }

    #[test]
    fn nothing_is_done_beyond_a_postponed_tenant_that_does_not_fit() {
        let postponed = (0..1000).map(|tenant| (tenant as u64, OffsetSet::from_iter(Some(tenant..5000)))).collect();
        let all = Progress { done: OffsetSet::from_iter(Some(0..5000)), postponed, ..Progress::default() };
        let saved = Progress::from_metadata(&all.to_metadata(0));
        assert!(saved.postponed.len() > 100 && saved.surely_done().is_empty());
        assert_eq!(saved.done.bounds(), Some(0..saved.postponed.len() as i64));
    }

    #[test]
    fn metadata_that_was_copied_to_another_offset_claims_nothing() {
        let at = |offset| Progress::from_commit(&Commit { offset, metadata: "spanferry/2 at=15 done=20+15".into() });
        assert!(at(15).done.contains(20));
        assert_eq!(at(12), Progress::default());
    }

    #[test]
    fn epochs_beyond_the_leaders_are_dropped_with_their_ranges() {
        let mut progress = Progress::from_metadata("spanferry/2 at=15 epochs=0:38,65536:60 done=20+15,5+1");
        progress.forget_after(3);
        assert_eq!(progress.to_metadata(15), "spanferry/2 at=15 epochs=0:38 done=20+15");
    }

    #[test]
    fn ranges_whose_epochs_do_not_fit_are_left_out() {
        let epochs = (0..1000).map(|epoch| (epoch, i64::from(epoch) * 10)).collect();
        let metadata =
            Progress { done: OffsetSet::from_iter(Some(5..9000)), epochs, ..Progress::default() }.to_metadata(0);
        assert_eq!(OffsetSet::from_metadata(&metadata), OffsetSet::from_iter(Some(5..310)));
    }

    #[test]
    fn too_many_ranges_are_cut_to_what_a_broker_takes() {
        let done = OffsetSet::from_iter((0..5000).map(|n| n * 10..n * 10 + 5));
        let metadata = done.to_metadata(0);
        assert!((3900..=4096).contains(&metadata.len()));
        assert!(
            OffsetSet::from_metadata(&metadata).within(0..i64::MAX).all(|range| done.skip(range.start) == range.end)
        );
    }
}
