//! Network receivers that feed a [`Storer`](spanferry_schema::Storer), and answer only once it has.
#![warn(missing_docs)]

mod body;
mod budget;
mod failure;
mod intake;
mod otlp;
mod server;
mod tls;
mod tokens;

pub use intake::{Gateway, Limits};
pub use server::Server;
pub use tls::{Tls, TlsError};
pub use tokens::Tokens;
