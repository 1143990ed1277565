//! What cannot be delivered is kept in a topic of its own, from which it can be inspected and replayed.

mod letter;
mod mailbox;
mod post;
mod replay;

pub use letter::{DeadLetter, Kind};
pub use mailbox::{Filed, LetterId, Mailbox};
pub(crate) use post::{Mail, Post};
pub use replay::{Replay, Replayed};

/// The dead-letter topic that belongs to `topic`.
pub fn topic_for(topic: &str) -> String {
    format!("{topic}-dlq")
}
