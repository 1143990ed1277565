use anyhow::Context;
use clap::Args;
use spanferry_buffer::kafka::KafkaSettings;

use super::values;

#[derive(Args)]
#[command(next_help_heading = "Kafka")]
pub struct KafkaArgs {
    /// Bootstrap brokers, separated by commas
    #[arg(long, value_name = "HOST:PORT", required = true, value_delimiter = ',', value_parser = values::broker)]
    brokers: Vec<String>,
    /// The topic that buffers the spans
    #[arg(long, value_name = "NAME", default_value = "otlp_spans")]
    pub topic: String,
    /// A librdkafka setting; repeat it, or give one per line. Those that would void the guarantee are refused
    #[arg(short = 'X', long, value_name = "KEY=VALUE", value_delimiter = '\n')]
    kafka_option: Vec<String>,
}

impl KafkaArgs {
    pub fn settings(&self) -> anyhow::Result<KafkaSettings> {
        let mut settings = KafkaSettings::new(self.brokers.join(","));
        for option in self.kafka_option.iter().filter(|option| !option.trim().is_empty()) {
            // Not checked by the flag's parser, whose error would repeat the value.
            let (key, value) = option.split_once('=').context("-X takes KEY=VALUE")?;
            settings = settings.set(key.trim(), value.trim())?;
        }
        Ok(settings)
    }
}
