//! The stage of tail sampling, between a source and the ledger.
//!
//! The source's records are the *first reading*: they are only summarised. The *second reading* follows behind the
//! verdicts, and its records go on as any do without sampling. The commit stays far enough back for a new owner to
//! build the same summaries again, and its metadata says what is delivered beyond it.

mod clock;
mod first_reading;
mod judge;
mod overflow;
mod pieces;
mod queue;
mod second_reading;
#[cfg(test)]
mod tests;
mod traces;
mod window;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use spanferry_sampling::{Summarizer, Summary};
use spanferry_schema::TraceId;

pub use self::clock::END_MARGIN;
use self::judge::Judge;
use self::pieces::Pieces;
pub use self::second_reading::Wanted;
use self::window::Window;
use super::Engine;
use super::progress::Waiting;
use crate::sampling::{TailSampling, Tally};

/// Verdicts that wait for the second reading have one part in this many of the memory.
const VERDICTS_SHARE: usize = 4;

/// What tail sampling is to do with a record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Judged,
    /// It was kept when it stood elsewhere in the log.
    Kept,
    /// It is not to be delivered, but counts for the verdicts on other records.
    Context,
}

pub struct Sampler {
    judge: Judge,
    summarizer: Summarizer,
    /// Those of the record in hand.
    traces: Vec<(TraceId, Summary)>,
    windows: HashMap<i32, Window>,
    /// The partitions whose first reading has to go back, until the source has heard so.
    rewound: BTreeSet<i32>,
    memory_bytes: usize,
    topic_partitions: u32,
}

impl Sampler {
    pub fn new(settings: &TailSampling) -> Self {
        Self {
            judge: Judge::new(settings),
            summarizer: Summarizer::new(Arc::clone(&settings.policies)),
            traces: Vec::new(),
            windows: HashMap::default(),
            rewound: BTreeSet::new(),
            memory_bytes: settings.memory_bytes,
            topic_partitions: 1,
        }
    }

    /// Each partition has the same share, so that none can keep another from going on.
    fn room_for_verdicts(&self) -> usize {
        self.memory_bytes / VERDICTS_SHARE / self.windows.len().max(1)
    }

    fn room_for_traces(&self) -> usize {
        self.room_for_verdicts() * (VERDICTS_SHARE - 1)
    }

    /// Whether the first reading has to wait for the second.
    pub fn is_far_ahead(&self, partition: i32) -> bool {
        self.windows.get(&partition).is_some_and(|window| window.pieces.decided_bytes() > self.room_for_verdicts())
    }

    pub fn remove(&mut self, partition: i32) {
        self.windows.remove(&partition);
        self.rewound.remove(&partition);
    }
}

impl Engine {
    /// All the topic's partitions share the policies' rates, whoever owns them.
    pub fn set_topic_partitions(&mut self, count: usize) {
        let count = u32::try_from(count).unwrap_or(u32::MAX).max(1);
        let Some(sampler) = self.sampler.as_mut().filter(|sampler| sampler.topic_partitions != count) else { return };
        sampler.topic_partitions = count;
        sampler.windows.values_mut().for_each(|window| window.rates = sampler.judge.rates(count));
    }

    pub fn sampling_tally(&self) -> Option<Tally> {
        let Sampler { judge, windows, .. } = self.sampler.as_ref()?;
        Some(Tally {
            open_traces: windows.values().map(|window| window.open_traces() as u64).sum(),
            memory_bytes: windows.values().map(|window| window.bytes() as u64).sum(),
            ..judge.tally.clone()
        })
    }

    /// For a partition that was just assigned, with what its commit has said.
    pub(super) fn start_window(&mut self, partition: i32, waiting: Option<Waiting>) {
        self.sampler.iter_mut().for_each(|sampler| sampler.remove(partition));
        self.open_window(partition);
        if let Some(window) = self.sampler.as_mut().and_then(|sampler| sampler.windows.get_mut(&partition)) {
            window.clock.inherited = waiting.map_or(0, |waiting| waiting.time);
        }
    }

    /// Gives the partition a new window if it has none, or if its log has changed under the one that it has.
    fn open_window(&mut self, partition: i32) {
        let Some(sampler) = &mut self.sampler else { return };
        let position = self.ledger.next_offset(partition);
        let Some(second_reading) = self.ledger.restart_first_reading(partition) else { return };
        let earlier = sampler.windows.remove(&partition);
        let pieces = earlier.map_or_else(Pieces::default, |window| window.pieces.passed_before(second_reading));
        sampler.windows.insert(partition, Window::new(pieces, sampler.judge.rates(sampler.topic_partitions)));
        if self.ledger.next_offset(partition) != position {
            sampler.rewound.insert(partition);
        }
    }

    /// Brings the ledger up to date with the window, and frees what neither needs.
    pub fn settle_window(&mut self, partition: i32) {
        self.open_window(partition);
        self.skip_dropped(partition);
        let Some(sampler) = &mut self.sampler else { return };
        let is_short_of_room = sampler.is_far_ahead(partition);
        let Some(window) = sampler.windows.get_mut(&partition) else { return };
        let Some(position) = self.ledger.next_offset(partition) else { return };
        let Some(undelivered) = self.ledger.first_undelivered(partition) else { return };
        window.pieces.tidy(is_short_of_room, |offset, tenant| self.ledger.may_read_again(partition, offset, tenant));
        let undecided = window.decided_until(position).max(undelivered)..window.seen_until(position).max(undelivered);
        // Otherwise the commit of an idle partition would change, and be sent, for ever.
        let time = if undecided.is_empty() { 0 } else { window.clock.reading.time };
        let waiting = Waiting { wait: Duration::from_millis(sampler.judge.wait as u64), undecided, time };
        self.ledger.note_window(partition, window.needed_from(undelivered, &sampler.judge), waiting);
    }
}
