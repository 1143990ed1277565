use anyhow::Context;
use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use spanferry_buffer::kafka::KafkaSettings;

use super::login::LoginArgs;
use super::values;

#[derive(Args)]
#[command(next_help_heading = "Kafka")]
pub struct KafkaArgs {
    /// Bootstrap brokers, separated by commas
    #[arg(long, value_name = "HOST:PORT", required = true, value_delimiter = ',', value_parser = values::broker)]
    brokers: Vec<String>,
    /// The topic that buffers the spans; `consume`, `lag` and `check` also take a list, or a ^PATTERN
    #[arg(long, value_name = "NAME", default_value = "otlp_spans")]
    pub topic: Vec<String>,
    /// A librdkafka setting; repeat it, or give one per line. Those that would void the guarantee are refused
    #[arg(short = 'X', long, value_name = "KEY=VALUE", value_delimiter = '\n')]
    kafka_option: Vec<String>,
    /// How records are compressed; if Kafka refuses it, gzip and then none are tried [default: lz4]
    #[arg(long, value_name = "CODEC", value_parser = ["lz4", "zstd", "gzip", "snappy", "none"], ignore_case = true)]
    kafka_compression: Option<String>,
    #[command(flatten)]
    login: LoginArgs,
}

/// The flags of commands that are about one consumer group.
#[derive(Args)]
pub struct GroupArgs {
    #[command(flatten)]
    pub kafka: KafkaArgs,
    /// The consumer group; its members share the partitions, and a new group starts at the oldest record
    #[arg(long, value_name = "NAME", default_value = "spanferry", value_parser = NonEmptyStringValueParser::new())]
    pub group: String,
}

impl KafkaArgs {
    pub fn is_given(&self) -> bool {
        !self.brokers.is_empty()
    }

    pub fn settings(&self) -> anyhow::Result<KafkaSettings> {
        let mut settings = self.login.apply(KafkaSettings::new(self.brokers.join(",")), &self.brokers)?;
        if let Some(codec) = &self.kafka_compression {
            settings = settings.set("compression.type", &codec.to_lowercase())?;
        }
        for option in self.kafka_option.iter().filter(|option| !option.trim().is_empty()) {
            // Not checked by the flag's parser, whose error would repeat the value.
            let (key, value) = option.split_once('=').context("-X takes KEY=VALUE")?;
            settings = settings.set(key.trim(), value.trim())?;
        }
        Ok(settings)
    }
}
