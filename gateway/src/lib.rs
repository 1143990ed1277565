//! Network receivers that feed a [`Storer`](spanferry_schema::Storer), and answer only once it has.
#![warn(missing_docs)]

mod body;
mod budget;
mod failure;
mod intake;
mod otlp;
mod server;

pub use intake::{Gateway, Limits};
pub use server::Server;
