//! The groups of flags that commands share.

mod admin;
mod backend;
mod data;
mod delivery;
mod kafka;
mod login;
mod queries;
mod reader;
mod receivers;
mod records;
mod routes;
mod rules;
mod sampling;
mod signals;
mod span_metrics;
pub mod targets;
mod topic;
mod values;
mod writer;

use clap::{Arg, Args, ValueEnum};

pub use self::admin::{AdminArgs, ServiceArgs};
pub use self::backend::{Backend, BackendArgs, NoBackend, RetentionArgs, StoreOptions, open_store};
pub use self::data::{DataArgs, DataDir, state_dir};
pub use self::delivery::{Batching, DeliveryArgs};
pub use self::kafka::{GroupArgs, KafkaArgs};
pub use self::queries::QueryLimitArgs;
pub use self::reader::ReaderArgs;
pub use self::receivers::{Listener, ReceiverArgs};
pub use self::records::{Choice, RecordArgs, choice};
pub use self::routes::RouteArgs;
pub use self::rules::RulesArgs;
pub use self::sampling::{SamplingArgs, SamplingMemoryArgs};
pub use self::signals::{OneSignalArgs, SignalsArgs, flag_for};
pub use self::span_metrics::SpanMetricsArgs;
pub use self::topic::TopicArgs;
pub use self::values::{address, duration, headers, identity, moment, secret, size, switch};
pub use self::writer::{PartitionerArgs, WriterArgs};

#[derive(Args)]
#[command(next_help_heading = "General")]
pub struct LogArgs {
    /// error, warn, info or debug, or a filter such as info,librdkafka=debug [default: info]
    #[arg(long, global = true, value_name = "LEVEL", value_parser = values::log_filter)]
    pub log_level: Option<String>,
    /// How log lines on standard error look
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    pub log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// For commands that can do without a flag that others require.
pub fn optional(flag: Arg) -> Arg {
    flag.required(false)
}
