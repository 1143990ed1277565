use clap::{Args, ValueEnum};
use spanferry_consumer::{CatchUp, DeliverySettings, Settings};

use super::GroupArgs;

#[derive(Args)]
#[command(next_help_heading = "Reading")]
pub struct ReaderArgs {
    /// How the group shares partitions; `consumer` is KIP-848, for Kafka 4 or later
    #[arg(long, value_name = "PROTOCOL", default_value = "classic", value_parser = ["classic", "consumer"])]
    group_protocol: String,
    /// With a backlog in Kafka, deliver the oldest spans first, or new ones at once and the backlog behind them;
    /// metrics always go in order
    #[arg(long, value_name = "MODE", default_value = "ordered", ignore_case = true)]
    catch_up: Order,
}

#[derive(Clone, Copy, ValueEnum)]
enum Order {
    Ordered,
    LiveFirst,
}

impl ReaderArgs {
    pub fn catch_up(&self) -> CatchUp {
        match self.catch_up {
            Order::Ordered => CatchUp::Ordered,
            Order::LiveFirst => CatchUp::LiveFirst,
        }
    }

    /// What all its consumers share. Each gets its own topic.
    pub fn settings(&self, source: &GroupArgs, delivery: DeliverySettings) -> anyhow::Result<Settings> {
        let mut kafka = source.kafka.settings()?;
        if kafka.get("group.protocol").is_none() {
            kafka = kafka.set("group.protocol", &self.group_protocol)?;
        }
        let mut settings = Settings::new(kafka, "", &source.group);
        (settings.delivery, settings.catch_up) = (delivery, self.catch_up());
        Ok(settings)
    }
}
