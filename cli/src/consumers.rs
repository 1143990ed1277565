//! A consumer for each signal, topic and backend, so that none waits for another.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use spanferry_buffer::{Meter, kafka};
use spanferry_consumer::sampling::TailSampling;
use spanferry_consumer::{CatchUp, Consumer, Crashed, Settings};
use spanferry_schema::{LogThrottle, PerSignal, Signal};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::admin::{Groups, Member};
use crate::args::{Backend, Batching, DataDir};
use crate::topics::{MOST_TOPICS, Selection};
use crate::writers::{Buffer, Buffers};

const LIST_INTERVAL: Duration = Duration::from_secs(5);
/// A broker that has just started may not list a topic yet. By this time its consumer has counted what was lost with it.
const GONE_AFTER: Duration = Duration::from_secs(60);

/// What the consumers of Kafka are made of.
pub struct Plan {
    pub settings: Settings,
    pub selection: Selection,
    pub backends: PerSignal<Vec<Backend>>,
    /// By group.
    pub sampling: BTreeMap<String, TailSampling>,
    pub batching: Batching,
}

pub struct Consumers {
    groups: PerSignal<Arc<Groups>>,
    running: JoinSet<Result<(), Crashed>>,
    stop: CancellationToken,
    plan: Option<Plan>,
    /// The topics that a pattern has selected, with when each was last listed and what stops its consumers.
    matched: BTreeMap<(Signal, String), (Instant, CancellationToken)>,
}

impl Consumers {
    fn new(stop: &CancellationToken) -> Self {
        let groups = PerSignal::new(|signal| Arc::new(Groups::new(signal)));
        Self { groups, running: JoinSet::new(), stop: stop.clone(), plan: None, matched: BTreeMap::new() }
    }

    pub fn of_kafka(plan: Plan, stop: &CancellationToken) -> anyhow::Result<Self> {
        let mut consumers = Self::new(stop);
        ensure!(
            plan.sampling.is_empty() || plan.settings.catch_up == CatchUp::Ordered,
            "--tail-sampling needs the records in order, so it cannot go with --catch-up live-first; leave out one"
        );
        let group = &plan.settings.group;
        let lacks_group =
            |backends: &[Backend]| backends.len() > 1 && backends.iter().all(|backend| backend.group != *group);
        if plan.backends.iter().any(|(_, backends)| lacks_group(backends)) {
            tracing::warn!(
                "no backend uses the group {group}; one that did goes on from there only as --backend {group}=URL"
            );
        }
        for (signal, topic) in plan.selection.named() {
            consumers.start_topic(&plan, signal, &topic, stop)?;
        }
        consumers.plan = Some(plan);
        Ok(consumers)
    }

    pub fn of_disk(plan: &Plan, buffers: &Buffers, data: &DataDir, stop: &CancellationToken) -> anyhow::Result<Self> {
        let mut consumers = Self::new(stop);
        for &(signal, ref buffer) in &buffers.0 {
            let (Buffer::Disk(disk), [backend]) = (buffer, &plan.backends[signal][..]) else {
                bail!("several backends need --brokers, since each gets a consumer group")
            };
            let mut delivery = plan.settings.delivery.clone();
            plan.batching.fit(backend, &mut delivery);
            delivery.tail_sampling = plan.sampling.get(&backend.group).cloned();
            let start =
                || Consumer::start_on_disk(disk.clone(), &data.dead_letters(signal), delivery, backend.storer.clone());
            let consumer = log_span(signal, &[]).in_scope(start)?;
            consumers.add(signal, "", &[], consumer, stop);
        }
        Ok(consumers)
    }

    fn start_topic(
        &mut self,
        plan: &Plan,
        signal: Signal,
        topic: &str,
        stop: &CancellationToken,
    ) -> anyhow::Result<()> {
        let backends = &plan.backends[signal];
        let is_one_of_several = plan.selection.only(signal).is_none();
        for backend @ Backend { group, storer, .. } in backends {
            let mut settings = plan.settings.clone();
            plan.batching.fit(backend, &mut settings.delivery);
            settings.topic = topic.into();
            settings.group.clone_from(group);
            settings.delivery.signal = signal;
            settings.delivery.tail_sampling = plan.sampling.get(group).cloned();
            settings.records.encoding.take_if(|encoding| !encoding.carries(signal));
            // Each topic's consumer is a member of the group by itself, and two with one ID would fence each other.
            if let Some(id) =
                settings.kafka.get("group.instance.id").filter(|_| is_one_of_several || signal != Signal::Traces)
            {
                settings.kafka = settings.kafka.set("group.instance.id", &format!("{id}-{topic}"))?;
            }
            let labels = [(is_one_of_several, "topic", topic), (backends.len() > 1, "group", group)];
            let labels = Vec::from_iter(
                labels.into_iter().filter(|label| label.0).map(|(_, name, value)| (name, value.to_owned())),
            );
            settings.delivery.metric_labels.clone_from(&labels);
            if backends.len() > 1 {
                tracing::info!(group, topic, "this backend has a group of its own");
            }
            let consumer = log_span(signal, &labels).in_scope(|| Consumer::start(settings, storer.clone()))?;
            self.add(signal, topic, &labels, consumer, stop);
        }
        Ok(())
    }

    fn add(
        &mut self,
        signal: Signal,
        topic: &str,
        labels: &[(&'static str, String)],
        consumer: Consumer,
        stop: &CancellationToken,
    ) {
        let meter = Meter::new(signal, labels);
        self.groups[signal].add(Member {
            topic: topic.into(),
            labels: labels.into(),
            meter,
            status: consumer.status(),
        });
        self.running.spawn(consumer.run_until(stop.clone().cancelled_owned()));
    }

    pub fn groups(&self, signal: Signal) -> Arc<Groups> {
        Arc::clone(&self.groups[signal])
    }

    /// Returns once all have stopped. Meanwhile it follows the topics that match a pattern.
    pub async fn run(mut self) -> anyhow::Result<()> {
        let (sender, mut listings) = mpsc::channel(1);
        let plan = self.plan.take().filter(|plan| plan.selection.has_patterns());
        if let Some(Plan { settings, .. }) = &plan {
            let settings = settings.clone();
            std::thread::Builder::new().name("kafka-topics".into()).spawn(move || keep_listing(&settings, &sender))?;
        }
        let mut warnings = LogThrottle::default();
        loop {
            tokio::select! {
                () = self.stop.cancelled() => break,
                Some(ended) = self.running.join_next() => ended??,
                Some(listing) = listings.recv(), if plan.is_some() => {
                    let Some(plan) = &plan else { continue };
                    let problem = self.follow(plan, listing).err().map(|error| format!("{error:#}"));
                    if let Some(problem) = problem.as_ref().filter(|_| warnings.is_due()) {
                        tracing::warn!("some topics may not be read: {problem}");
                    }
                    self.groups.iter().for_each(|(_, groups)| groups.set_problem(problem.clone()));
                }
            }
        }
        while let Some(ended) = self.running.join_next().await {
            ended??;
        }
        Ok(())
    }

    /// A topic that cannot be started costs no other.
    fn follow(&mut self, plan: &Plan, listing: Result<Vec<String>, kafka::Error>) -> anyhow::Result<()> {
        let now = Instant::now();
        // An outage says nothing of the topics.
        let existing = listing.inspect_err(|_| self.matched.values_mut().for_each(|(listed, _)| *listed = now))?;
        let matches = plan.selection.matched(&existing);
        let mut problem = matches.problem();
        let room = MOST_TOPICS.saturating_sub(plan.selection.named().len());
        for (signal, topic) in matches.selected {
            if let Some((listed, _)) = self.matched.get_mut(&(signal, topic.clone())) {
                *listed = now;
            } else if self.matched.len() >= room {
                problem = Some(format!(
                    "over {MOST_TOPICS} topics match, so {topic} is not read; spread them over several processes"
                ));
            } else if let Err(error) = self.start_matched(plan, signal, &topic) {
                problem = Some(format!("cannot read {topic}: {error:#}"));
            }
        }
        self.matched.retain(|(signal, topic), (listed, stop)| {
            let is_gone = now > *listed + GONE_AFTER;
            if is_gone {
                tracing::warn!(topic, "the topic is gone, and is no longer read");
                self.groups[*signal].remove(topic);
                stop.cancel();
            }
            !is_gone
        });
        problem.map_or(Ok(()), |problem| bail!(problem))
    }

    fn start_matched(&mut self, plan: &Plan, signal: Signal, topic: &str) -> anyhow::Result<()> {
        let stop = self.stop.child_token();
        if let Err(error) = self.start_topic(plan, signal, topic, &stop) {
            self.groups[signal].remove(topic);
            stop.cancel();
            return Err(error);
        }
        tracing::info!(topic, "the topic matches a pattern, and is read as {signal}");
        self.matched.insert((signal, topic.into()), (Instant::now(), stop));
        Ok(())
    }
}

impl Plan {
    /// For a page's heading.
    pub fn describe(&self) -> String {
        let mut groups =
            Vec::from_iter(self.backends.iter().flat_map(|(_, backends)| backends).map(|backend| &backend.group));
        groups.sort();
        groups.dedup();
        match groups[..] {
            [group] => format!("{}, group {group}", self.selection),
            _ => format!("{}, {} backends", self.selection, groups.len()),
        }
    }
}

/// Tells the log lines of several consumers apart.
fn log_span(signal: Signal, labels: &[(&'static str, String)]) -> tracing::Span {
    let label = |wanted| labels.iter().find(|(name, _)| *name == wanted).map(|(_, value)| value.as_str());
    let signal = (signal != Signal::Traces).then(|| signal.name());
    if signal.is_none() && labels.is_empty() {
        return tracing::Span::none();
    }
    tracing::error_span!("backend", signal, topic = label("topic"), group = label("group"))
}

/// Runs until nobody listens. After a failure it makes a new client, which reads the secrets again.
fn keep_listing(settings: &Settings, listings: &mpsc::Sender<Result<Vec<String>, kafka::Error>>) {
    let mut kept = None;
    loop {
        let client = kept.take().map_or_else(|| settings.kafka.observer(&settings.group, &[]), Ok);
        let listing = client.and_then(|client| kafka::list_topics(&client).inspect(|_| kept = Some(client)));
        if listings.blocking_send(listing).is_err() {
            return;
        }
        std::thread::sleep(LIST_INTERVAL);
    }
}
