//! Where a tracer's spans can go, beside `KafkaStorer`.
//!
//! | Storer | Feature | A span is confirmed once |
//! |---|---|---|
//! | `PickupDir` | `disk` | it is synced to a folder that `spanferry --pickup-dir` empties |
//! | `otlp` | `otlp` | a gateway or a backend has accepted it |
//! | `Store` | `store` | it is committed to SQLite or PostgreSQL, in this process |
//! | [`Memory`], [`Log`], [`Null`] | | at once |
//! | [`Composite`] | | each of its storers has confirmed it |
//! | `WithRules` | `rules` | the storer behind it has confirmed it, or a rule has dropped it |

mod composite;
mod local;
mod parts;

#[cfg(feature = "otlp")]
pub use spanferry_backends::{BackendSettings as OtlpSettings, Compression};
#[cfg(feature = "disk")]
pub use spanferry_buffer::disk::PickupDir;
#[cfg(feature = "rules")]
pub use spanferry_rules::{Dropped, Rules, RulesError, WithRules};
#[cfg(feature = "store")]
pub use spanferry_store::{Query, Store};
#[cfg(feature = "otlp")]
pub use spanferry_support::Secret;

pub use self::composite::Composite;
pub use self::local::{Log, Memory, Null};
pub(crate) use self::parts::HalvingLimit;

/// The former name of [`PickupDir`].
#[cfg(feature = "disk")]
#[deprecated(note = "use `PickupDir`")]
pub type Inbox = PickupDir;

/// Sends to `http(s)://HOST:4318` or `grpc(s)://HOST:4317`, or to any other URL that `--backend` takes but a database.
#[cfg(feature = "otlp")]
pub fn otlp(url: &str) -> Result<std::sync::Arc<dyn crate::Storer>, crate::Error> {
    otlp_with(&OtlpSettings::new(url))
}

/// Like [`otlp`], with headers, compression or TLS.
#[cfg(feature = "otlp")]
pub fn otlp_with(settings: &OtlpSettings) -> Result<std::sync::Arc<dyn crate::Storer>, crate::Error> {
    spanferry_backends::open(settings).map_err(|error| crate::Error::setting("OTLP settings", error))
}
