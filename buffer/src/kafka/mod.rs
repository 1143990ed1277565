//! Talking to Kafka.

mod diagnostics;
mod error;
mod headers;
mod offsets;
mod scan;
mod settings;
mod topic;
mod writer;

pub use diagnostics::Diagnostics;
pub use error::Error;
pub use headers::{RecordHeaders, list_headers, read_headers, write_headers};
pub use offsets::{Commit, Watermarks, commit_list, commits, offsets_at, watermarks, written};
pub use scan::Scan;
pub use settings::KafkaSettings;
pub use topic::{COMPACTED, Topic, TopicConfig, TopicSpec, check_creation, describe_topic, find_topic};
pub use writer::{Connection, TopicWriter, Unconfirmed, Write, WriterSettings};
