//! A consumer for each backend, so that none waits for another.

use spanferry_consumer::{Consumer, Crashed, Settings};
use tokio_util::sync::CancellationToken;

use crate::admin::Groups;
use crate::args::Backend;

pub struct Consumers(pub Vec<(String, Consumer)>);

impl Consumers {
    pub fn start(settings: &Settings, backends: &[Backend]) -> anyhow::Result<Self> {
        let start = |Backend { group, storer, .. }: &Backend| {
            let mut settings = settings.clone();
            settings.group.clone_from(group);
            let mut span = tracing::Span::none();
            if backends.len() > 1 {
                settings.delivery.metric_labels = vec![("group", group.clone())];
                span = tracing::error_span!("backend", group);
                tracing::info!(group, "this backend has a group of its own");
            }
            Ok((group.clone(), span.in_scope(|| Consumer::start(settings, storer.clone()))?))
        };
        if backends.len() > 1 && backends.iter().all(|backend| backend.group != settings.group) {
            let group = &settings.group;
            tracing::warn!(
                "no backend uses the group {group}; one that did goes on from there only as --backend {group}=URL"
            );
        }
        backends.iter().map(start).collect::<anyhow::Result<_>>().map(Self)
    }

    pub fn groups(&self) -> Groups {
        Groups(self.0.iter().map(|(group, consumer)| (group.clone(), consumer.status())).collect())
    }

    /// For a page's heading.
    pub fn describe(&self, topic: &str) -> String {
        match &self.0[..] {
            [(group, _)] => format!("topic {topic}, group {group}"),
            several => format!("topic {topic}, {} backends", several.len()),
        }
    }

    pub async fn run_until(self, stop: &CancellationToken) -> Result<(), Crashed> {
        let running = self.0.into_iter().map(|(_, consumer)| consumer.run_until(stop.cancelled()));
        futures_util::future::try_join_all(running).await.map(drop)
    }
}
