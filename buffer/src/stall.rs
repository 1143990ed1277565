use std::collections::BTreeMap;

/// Some spans are safe but do not move, for a reason other than an outage of Kafka or of the backend.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stall {
    /// The sort of cause.
    pub cause: StallCause,
    /// What is affected and why, for people.
    pub detail: String,
}

/// Why spans do not move.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum StallCause {
    /// A partition has no leader that answers, or too few replicas in sync.
    PartitionUnavailable,
    /// Kafka refuses every record for a partition.
    WritesRefused,
    /// The spool cannot be read or released.
    SpoolUnreadable,
    /// A partition has records, but none arrive.
    PartitionUnreadable,
    /// The group's commits fail.
    CommitsRefused,
    /// Dead letters cannot be written, which holds their partitions' commits.
    DeadLettersUnwritable,
    /// Records that tail sampling has kept cannot be fetched again.
    KeptUnreadable,
}

impl StallCause {
    /// Every cause.
    pub const ALL: &[Self] = &[
        Self::PartitionUnavailable,
        Self::WritesRefused,
        Self::SpoolUnreadable,
        Self::PartitionUnreadable,
        Self::CommitsRefused,
        Self::DeadLettersUnwritable,
        Self::KeptUnreadable,
    ];

    /// The name in metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::PartitionUnavailable => "partition_unavailable",
            Self::WritesRefused => "writes_refused",
            Self::SpoolUnreadable => "spool_unreadable",
            Self::PartitionUnreadable => "partition_unreadable",
            Self::CommitsRefused => "commits_refused",
            Self::DeadLettersUnwritable => "dead_letters_unwritable",
            Self::KeptUnreadable => "kept_unreadable",
        }
    }
}

impl Stall {
    /// A stall with this cause.
    pub fn new(cause: StallCause, detail: impl ToString) -> Self {
        Self { cause, detail: detail.to_string() }
    }

    /// One stall that names all these partitions with their reasons, or `None` if there are none.
    pub fn of_partitions<'a>(
        cause: StallCause,
        reasons: impl IntoIterator<Item = (&'a i32, &'a String)>,
    ) -> Option<Self> {
        let mut by_reason: BTreeMap<&str, Vec<String>> = BTreeMap::new();
        for (partition, reason) in reasons {
            by_reason.entry(reason).or_default().push(partition.to_string());
        }
        let line = |(reason, partitions): (&&str, &Vec<String>)| {
            let each = if partitions.len() > 1 { "each of partitions" } else { "partition" };
            format!("{each} {}: {reason}", partitions.join(", "))
        };
        (!by_reason.is_empty()).then(|| Self::new(cause, Vec::from_iter(by_reason.iter().map(line)).join("; ")))
    }
}
