//! What cannot be delivered is kept in a topic of its own, or without Kafka in a folder, from which it can be inspected and replayed.

mod folder;
mod letter;
mod mailbox;
mod outlet;
mod post;
mod replay;
mod shelf;

pub(crate) use folder::Folder;
pub use letter::{DeadLetter, Kind};
pub use mailbox::{Filed, LetterId, Mailbox};
pub(crate) use outlet::Outlet;
pub(crate) use post::{Mail, Post};
pub use replay::{Replay, Replayed};

/// Stands for the topic and the group where there is no Kafka.
pub(crate) const LOCAL: &str = "local";

/// The dead-letter topic that belongs to `topic`.
pub fn topic_for(topic: &str) -> String {
    format!("{topic}-dlq")
}

/// Why dead letters cannot be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Error {
    #[error(transparent)]
    Kafka(#[from] spanferry_buffer::kafka::Error),
    #[error("{}: {cause}", folder.display())]
    Folder { folder: std::path::PathBuf, cause: std::io::Error },
}
