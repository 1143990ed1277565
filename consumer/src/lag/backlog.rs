use std::time::Duration;

/// A backlog younger than this is just the time between commits.
pub(super) const CAUGHT_UP: Duration = Duration::from_secs(5);

/// One partition's backlog.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct PartitionLag {
    /// The partition's number.
    pub partition: i32,
    /// The oldest offset that the partition still holds.
    pub oldest: i64,
    /// The group's commit, if it has one.
    pub committed: Option<i64>,
    /// One past the newest offset.
    pub end: i64,
    /// Records beyond the commit that are already delivered, as by `live-first` or behind a bad span.
    pub delivered_ahead: i64,
    /// The age of the oldest undelivered record, once it is known. While the commit moves, it may be overstated.
    /// Tail sampling's wait does not count.
    pub age: Option<Duration>,
    /// How long until retention may delete that record, if nothing more is delivered.
    /// `None` if it never would, or if the topic's settings cannot be read.
    pub headroom: Option<Duration>,
    /// Records written per second lately.
    pub write_rate: f64,
    pub(crate) leader_epoch: Option<i32>,
    pub(crate) sampling: Option<SamplingLag>,
}

/// The records after the commit that are there because of tail sampling, and are no backlog.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct SamplingLag {
    pub wait: Duration,
    /// Those that are delivered, and that a new owner would read to decide later ones.
    pub delivered: i64,
    /// Those that are read, and wait for a decision.
    pub undecided: i64,
}

impl PartitionLag {
    /// The records after the commit, or all of them without one, as Kafka's own tool counts them. Those that tail
    /// sampling holds are left out.
    pub fn records(&self) -> i64 {
        (self.end - self.committed.unwrap_or(self.oldest) - self.held_for_sampling()).max(0)
    }

    /// The records after the commit that wait for tail sampling's decision, or that it may have to read again.
    pub fn held_for_sampling(&self) -> i64 {
        self.sampling.map_or(0, |sampling| sampling.delivered + sampling.undecided)
    }

    /// The oldest undelivered offset that still exists.
    pub(crate) fn head(&self) -> i64 {
        let delivered = self.sampling.map_or(0, |sampling| sampling.delivered);
        (self.committed.unwrap_or(0) + delivered).max(self.oldest)
    }

    pub(super) fn undelivered(&self) -> i64 {
        let undecided = self.sampling.map_or(0, |sampling| sampling.undecided);
        (self.end - self.head() - self.delivered_ahead - undecided).max(0)
    }

    /// Whether this is another log under the same name. Deleting a topic deletes its commits too.
    /// A log that is shorter under a later leader is the same one, cut.
    pub(super) fn replaces(&self, before: &Self) -> bool {
        let has_shrunk = self.end < before.end && self.leader_epoch <= before.leader_epoch;
        self.partition == before.partition && (has_shrunk || (self.committed.is_none() && before.committed.is_some()))
    }
}

/// The backlog of some partitions.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Backlog {
    /// In order of their numbers.
    pub partitions: Vec<PartitionLag>,
    /// How long until it is gone, at the recent pace. `None` while it is not shrinking.
    pub time_to_drain: Option<Duration>,
}

impl Backlog {
    /// `drain_rate` is by how many records per second it shrinks.
    pub(super) fn new(partitions: Vec<PartitionLag>, drain_rate: f64) -> Self {
        let left: i64 = partitions.iter().map(PartitionLag::undelivered).sum();
        let caught_up = partitions.iter().all(|lag| lag.age.is_some_and(|age| age <= CAUGHT_UP));
        let time_to_drain =
            if caught_up { Some(Duration::ZERO) } else { Duration::try_from_secs_f64(left as f64 / drain_rate).ok() };
        Self { partitions, time_to_drain }
    }

    /// The lag of all partitions together.
    pub fn records(&self) -> i64 {
        self.partitions.iter().map(PartitionLag::records).sum()
    }

    /// The greatest age.
    pub fn age(&self) -> Option<Duration> {
        self.partitions.iter().filter_map(|lag| lag.age).max()
    }

    /// The least headroom.
    pub fn headroom(&self) -> Option<Duration> {
        self.partitions.iter().filter_map(|lag| lag.headroom).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_longer_log_without_the_commit_is_another_even_if_that_commit_was_0() {
        let before = PartitionLag { committed: Some(0), end: 10, ..PartitionLag::default() };
        let now = |committed| PartitionLag { committed, end: 30, ..PartitionLag::default() };
        assert!(now(None).replaces(&before));
        assert!(!now(Some(0)).replaces(&before));
    }
}
