//! Talking to Kafka.

mod admin;
#[cfg(feature = "aws")]
pub mod aws;
mod damage;
mod diagnostics;
mod error;
mod headers;
mod loss;
mod native;
mod offsets;
mod scan;
mod settings;
mod token;
mod topic;
mod writer;

pub use admin::{Admin, Creation, check_creation, describe_topic, plan_creation};
pub use damage::{Finding, Inspector, SETTLE_AFTER_DAMAGE, may_be_damage};
pub use diagnostics::Diagnostics;
pub use error::Error;
pub use headers::{RecordHeaders, list_headers, read_headers, write_headers};
pub use loss::Loss;
pub use native::{leader_epoch, position};
pub use offsets::{
    Commit, LogState, Watermarks, commit_list, commits, commits_within, log_states, offsets_at, offsets_at_each,
    watermarks, written,
};
pub use scan::{MARKER_GAP, Scan, USUAL_GAPS};
pub use settings::KafkaSettings;
pub use token::{Token, TokenSource};
pub use topic::{
    COMPACTED, NO_LEADER, Topic, TopicConfig, TopicSpec, WRITERS_CLOCK, find_topic, list_topics, look_up_topic,
};
pub use writer::{
    ClosedPartitions, Connection, KeyHash, TopicWriter, Unconfirmed, Urgency, Write, WriterSettings, key_hash,
};
