//! Decides what is sent to the backend, and when.

mod batch_size;
mod circuit_breaker;
mod dispatcher;
mod failing_resources;
mod item;
mod known_traces;
mod order;
mod poison_check;
mod rate;
mod rounds;
mod tenants;
#[cfg(test)]
mod tests;
mod throttles;
mod trials;
mod window;

pub use self::dispatcher::{Outcome, RequestId};
pub use self::tenants::Delivery;
