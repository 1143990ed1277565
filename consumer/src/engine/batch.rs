//! What passes between reading and delivering.

use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use foldhash::HashSet;
use spanferry_schema::{Batch, Encoding, Key};

/// One spell of owning a partition. Answers that arrive after it ended carry a lease that nobody holds.
pub type Lease = u64;

/// The record that a span came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Origin {
    pub lease: Lease,
    pub partition: i32,
    pub offset: i64,
}

/// Some parts of a record. Its valid spans are numbered from 0, and the dead letter for any others comes last.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Parts {
    pub origin: Origin,
    pub numbers: Range<u32>,
}

impl Parts {
    pub fn one(origin: Origin, number: u32) -> Self {
        Self { origin, numbers: number..number + 1 }
    }
}

/// One resource's part of a record of metrics, which is sent, checked and dead-lettered whole: its input and its key.
pub type Unit = (usize, Option<Key>);

/// Why the backend may have had a record of metrics before.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Repeat {
    /// An earlier owner may have delivered it without saying so.
    Possible,
    /// An equal record stands before it, and has an outcome of its own.
    Certain,
}

/// Which client read a record.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    /// The group's, which goes on from the commit.
    Backlog,
    /// That of `live-first`, near the partition's end.
    Live,
    /// That which goes back for the records of a tenant that had to wait. They are then part of the backlog.
    Postponed,
}

/// Spans on their way to the backend.
#[derive(Debug, Clone)]
pub struct TrackedBatch {
    pub batch: Batch,
    /// Indexed by the batch's inputs.
    pub origins: Arc<[Origin]>,
    /// Those of them that the backend may have had before. Only metrics are told apart so.
    pub repeats: Arc<[(Origin, Repeat)]>,
    /// Added to the batch's positions, which start anew when a span is taken alone.
    pub first_part: u32,
    pub lane: Lane,
    /// When its first record was written to Kafka.
    pub written: Option<SystemTime>,
}

impl TrackedBatch {
    /// Each span's record.
    pub fn span_origins(&self) -> impl Iterator<Item = Origin> + '_ {
        self.batch.inputs().map(|input| self.origins[input])
    }

    /// Each span's number in its record.
    pub fn span_numbers(&self) -> impl Iterator<Item = u32> + '_ {
        self.batch.positions().map(|position| self.first_part + position)
    }

    /// Its spans as runs, of which there is usually one for each record.
    pub fn parts(&self) -> Vec<Parts> {
        let mut counts = vec![0; self.origins.len()];
        let mut bounds = vec![(u32::MAX, 0); self.origins.len()];
        for (input, number) in self.batch.inputs().zip(self.span_numbers()) {
            let (start, end) = bounds[input];
            bounds[input] = (start.min(number), end.max(number + 1));
            counts[input] += 1;
        }
        let is_one_run = |input: usize| counts[input] > 0 && bounds[input].1 - bounds[input].0 == counts[input];
        let run = |input: usize| Parts { origin: self.origins[input], numbers: bounds[input].0..bounds[input].1 };
        let runs = (0..self.origins.len()).filter(|&input| is_one_run(input)).map(run);
        let scattered = self.batch.inputs().zip(self.span_numbers()).filter(|(input, _)| !is_one_run(*input));
        runs.chain(scattered.map(|(input, number)| Parts::one(self.origins[input], number))).collect()
    }

    /// Each data point's record and resource. A record has several resources if it is a whole request.
    pub fn units(&self) -> impl Iterator<Item = Unit> + '_ {
        self.batch.inputs().zip(self.batch.keys(Encoding::OtlpProto))
    }

    /// That of the first of its records that has one.
    pub fn repeat(&self) -> Option<Repeat> {
        let inputs = HashSet::from_iter(self.batch.inputs());
        let is_held = |origin: &Origin| inputs.iter().any(|&input| self.origins[input] == *origin);
        self.repeats.iter().find(|(origin, _)| is_held(origin)).map(|(_, repeat)| *repeat)
    }

    pub fn is_one_unit(&self) -> bool {
        let mut units = self.units();
        let first = units.next();
        units.all(|unit| Some(unit) == first)
    }

    pub fn filter_units(&self, keep: impl Fn(&Unit) -> bool) -> Self {
        let kept: Vec<bool> = self.units().map(|unit| keep(&unit)).collect();
        self.filter(|index| kept[index])
    }

    /// Each once, in the order in which they begin.
    pub fn distinct_units(&self) -> Vec<Unit> {
        let mut seen = HashSet::default();
        let mut last = None;
        self.units().filter(|&unit| last.replace(unit) != Some(unit) && seen.insert(unit)).collect()
    }

    /// Cuts it before each record of metrics that goes back in time, so that the backend judges that one as it would alone.
    pub fn cut_at_disorder(self) -> Vec<Self> {
        let cuts = if self.batch.signal().is_ordered() { self.batch.inputs_going_back() } else { Vec::new() };
        if cuts.is_empty() {
            return vec![self];
        }
        let inputs = Vec::from_iter(self.batch.inputs());
        let starts = [0].into_iter().chain(cuts.iter().copied());
        let parts = starts.zip(cuts.iter().copied().chain([usize::MAX]));
        parts.map(|(start, end)| self.filter(|index| (start..end).contains(&inputs[index]))).collect()
    }

    /// Cuts between units if there are several, and otherwise by time.
    fn halves_in_order(&self) -> [Self; 2] {
        let units = self.distinct_units();
        if units.len() == 1 {
            return self.batch.halves().map(|half| self.with(half));
        }
        let first = HashSet::from_iter(&units[..units.len() / 2]);
        [self.filter_units(|unit| first.contains(unit)), self.filter_units(|unit| !first.contains(unit))]
    }

    pub fn filter(&self, keep: impl FnMut(usize) -> bool) -> Self {
        self.with(self.batch.filter(keep))
    }

    /// Cuts between records if there are several, so that a commit has few records to list that are partly delivered.
    pub fn halves(&self) -> [Self; 2] {
        if self.batch.signal().is_ordered() {
            return self.halves_in_order();
        }
        let places = Vec::from_iter(self.batch.inputs().zip(self.span_numbers()));
        let mut sorted = places.clone();
        sorted.sort_unstable();
        let is_boundary = |index: &usize| sorted[index - 1].0 != sorted[*index].0;
        let middle = sorted.len() / 2;
        let cut = (1..sorted.len()).filter(is_boundary).min_by_key(|index| index.abs_diff(middle)).unwrap_or(middle);
        let is_first = |index: usize| Some(&places[index]) < sorted.get(cut);
        [self.filter(is_first), self.filter(|index| !is_first(index))]
    }

    /// The first span, sharing no memory with the rest of its batch. For what is kept long.
    pub fn first_alone(&self) -> Self {
        let first = self.filter(|index| index == 0);
        let origins = first.span_origins().collect();
        let first_part = first.span_numbers().next().unwrap_or(0);
        Batch::parse_as(first.batch.signal(), first.batch.otlp().clone()).map_or(first.clone(), |parsed| Self {
            batch: parsed.batch.with_forwarded(self.batch.forwarded().clone()),
            origins,
            repeats: Arc::default(),
            first_part,
            ..*self
        })
    }

    pub fn without(&self, is_dropped: impl Fn(Origin) -> bool) -> Self {
        let kept: Vec<bool> = self.span_origins().map(|origin| !is_dropped(origin)).collect();
        if kept.contains(&false) { self.filter(|index| kept[index]) } else { self.clone() }
    }

    fn with(&self, batch: Batch) -> Self {
        Self { batch, origins: Arc::clone(&self.origins), repeats: Arc::clone(&self.repeats), ..*self }
    }
}
