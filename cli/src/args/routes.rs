use std::collections::BTreeMap;

use anyhow::ensure;
use clap::Args;
use spanferry_schema::{Forwarded, Signal};

#[derive(Args)]
#[command(next_help_heading = "Writing")]
pub struct RouteArgs {
    /// A request header that chooses the topic, and is forwarded; a request without it goes to the usual topic
    #[arg(long, value_name = "NAME", value_parser = |name: &str| Forwarded::check_name(name.trim()))]
    pub topic_header: Option<String>,
    /// The topics that it may choose for spans, each as TOPIC or VALUE=TOPIC; any other value is refused
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    allowed_topics: Vec<String>,
    /// The same for logs; without it, they all go to --logs-topic
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    allowed_logs_topics: Vec<String>,
    /// The same for metrics
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    allowed_metrics_topics: Vec<String>,
}

impl RouteArgs {
    fn entries(&self, signal: Signal) -> &[String] {
        match signal {
            Signal::Logs => &self.allowed_logs_topics,
            Signal::Metrics => &self.allowed_metrics_topics,
            _ => &self.allowed_topics,
        }
    }

    /// The topic for each value of the header.
    pub fn routes(&self, signal: Signal) -> anyhow::Result<BTreeMap<&str, &str>> {
        let has_any = Signal::ALL.iter().any(|&signal| !self.entries(signal).is_empty());
        ensure!(self.topic_header.is_some() == has_any, "--topic-header and --allowed-topics need each other");
        let mut routes = BTreeMap::new();
        for entry in self.entries(signal) {
            let (value, topic) = entry.rsplit_once('=').unwrap_or((entry, entry));
            let earlier = routes.insert(value.trim(), topic.trim());
            ensure!(earlier.is_none(), "the value {value:?} is given a topic of {signal} twice");
        }
        Ok(routes)
    }

    /// `names` and the header, which has to reach the storer.
    pub fn forwarded_with(&self, names: &[String]) -> Vec<String> {
        names.iter().chain(&self.topic_header).cloned().collect()
    }
}
