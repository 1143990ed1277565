//! Network receivers that feed a [`Storer`](spanferry_schema::Storer), and answer only once it has.
#![warn(missing_docs)]

mod agent;
mod body;
mod budget;
mod compression;
mod connection;
mod failure;
mod grpc;
mod intake;
mod legacy;
mod origins;
mod otlp;
mod receivers;
mod report;
mod routing;
mod server;
mod span_metrics;
mod strategies;
mod tls;
mod tokens;

pub use agent::Agent;
pub use intake::{Gateway, Limits};
pub use origins::{InvalidOrigin, Origin};
pub use server::Server;
pub use span_metrics::SpanMetrics;
pub use strategies::Strategies;
pub use tls::{Tls, TlsError};
pub use tokens::Tokens;
