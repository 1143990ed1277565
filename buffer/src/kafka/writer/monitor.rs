//! Keeps looking at the topic while a connection is in use: at its settings, and at each partition's leader.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::Connection;
use crate::kafka::offsets::is_from_broker;
use crate::kafka::topic::ask_each;
use crate::kafka::{Admin, COMPACTED, Error, NO_LEADER, Topic, TopicConfig, WRITERS_CLOCK, look_up_topic};
use crate::{Stall, StallCause};

const INTERVAL: Duration = Duration::from_secs(5);
/// While a partition is down, so that it is used again soon.
const SHORT_INTERVAL: Duration = Duration::from_secs(1);
/// How often the secrets are read again for one broker's sake, which interrupts the writes to all.
const LOGIN_RETRY: Duration = Duration::from_secs(30);
/// How long a new client may take to reach its first leader.
const LONGEST_CONNECT: Duration = Duration::from_secs(60);

/// Refuses a topic that would lose records.
pub fn check_config(topic: &str, config: &TopicConfig) -> Result<(), Error> {
    if config.compacted { Err(Error::Topic { topic: topic.to_owned(), cause: COMPACTED.into() }) } else { Ok(()) }
}

/// Connects to the partitions' leaders, so that no write's time-out is spent on that. One leader is enough.
pub fn reach_leaders(connection: &Connection) -> Result<(), Error> {
    let started = Instant::now();
    let reports = connection.reports();
    loop {
        let topic = look_up_topic(connection.client(), &reports.topic, reports.diagnostics.patience())?;
        let Err(error) = check_partitions(connection, &topic, &topic.partitions) else { return Ok(()) };
        connection.serve_events();
        if topic.leaders.is_empty() || reports.diagnostics.cannot_connect() || started.elapsed() > LONGEST_CONNECT {
            return Err(error);
        }
        std::thread::sleep(Duration::from_millis(100));
    }
}

/// Runs until the connection is retired or dropped.
pub fn run(connection: &Weak<Connection>, admin: &Admin) {
    let connected = Instant::now();
    let mut checked = connected;
    loop {
        std::thread::sleep(SHORT_INTERVAL);
        let Some(connection) = connection.upgrade().filter(|connection| connection.failure().is_none()) else { return };
        let is_due = checked.elapsed() >= INTERVAL;
        if is_due {
            checked = Instant::now();
        }
        if let Err(error) = check(&connection, admin, is_due) {
            connection.fail(error);
        }
        // Nothing is written to a partition that is down, so no write would notice that its leader refuses the login.
        let reports = connection.reports();
        let is_any_down = !reports.partitions.lock().down.is_empty();
        if is_any_down && reports.diagnostics.login_failed() && connected.elapsed() > LOGIN_RETRY {
            connection.fail(Error::Login(reports.diagnostics.explain("a broker refuses it")));
        }
    }
}

/// A question that gets no answer is no error here. If Kafka is down, the next write finds out.
fn check(connection: &Arc<Connection>, admin: &Admin, is_due: bool) -> Result<(), Error> {
    let reports = connection.reports();
    let doubtful: Vec<i32> = {
        let partitions = reports.partitions.lock();
        let all = 0..partitions.count as i32;
        all.filter(|id| partitions.down.contains_key(id) || partitions.is_suspect(*id)).collect()
    };
    if !is_due && doubtful.is_empty() {
        return Ok(());
    }
    match look_up_topic(connection.client(), &reports.topic, reports.diagnostics.patience()) {
        Ok(topic) => check_partitions(connection, &topic, &doubtful)?,
        Err(Error::Unreachable(_)) => return Ok(()),
        Err(error) => return Err(error),
    }
    let Some(Ok(config)) = is_due.then(|| admin.describe(&reports.topic)) else { return Ok(()) };
    // A broker that cannot say just now answers with no settings at all.
    if config.max_message_bytes.is_none() {
        return Ok(());
    }
    check_config(&reports.topic, &config)?;
    let before = std::mem::replace(&mut *connection.config.lock(), config.clone());
    if config.writers_clock && !before.writers_clock {
        tracing::warn!(topic = reports.topic, "{WRITERS_CLOCK}");
    }
    if config.max_message_bytes != before.max_message_bytes {
        return Err(Error::Failed("the topic's max.message.bytes has changed".into()));
    }
    Ok(())
}

/// Notes which partitions are down, asking the leaders of the `doubtful` ones. Fails if all are.
fn check_partitions(connection: &Connection, topic: &Topic, doubtful: &[i32]) -> Result<(), Error> {
    let reports = connection.reports();
    let mut down = BTreeMap::from_iter(topic.leaderless.iter().map(|&partition| (partition, NO_LEADER.to_owned())));
    let mut leaders = topic.by_leader(&topic.partitions);
    leaders.retain(|partitions| partitions.iter().any(|partition| doubtful.contains(partition)));
    let ask = |partitions: &[i32]| {
        connection.client().fetch_watermarks(&reports.topic, partitions[0], reports.diagnostics.patience())
    };
    for (partitions, answer) in ask_each(leaders, ask) {
        // Even a refusal shows that it is there, and a writer may lack the right to ask this.
        if answer.is_err_and(|error| !is_from_broker(&error)) {
            down.extend(partitions.into_iter().map(|partition| (partition, "its leader does not answer".to_owned())));
        }
    }
    let needed = connection.topic_config().min_in_sync.unwrap_or(0).min(topic.replication);
    let mut partitions = reports.partitions.lock();
    for (&partition, &in_sync) in &topic.in_sync {
        // Only after a failed write, since a service that imitates Kafka may make these numbers up.
        if (1..needed).contains(&in_sync) && partitions.is_suspect(partition) {
            let reason =
                || format!("min.insync.replicas is {needed}, but only {in_sync} is in sync; start its brokers");
            down.entry(partition).or_insert_with(reason);
        }
    }
    if connection.failure().is_some() {
        return Ok(());
    }
    let stall = Stall::of_partitions(StallCause::PartitionUnavailable, &down);
    match &stall {
        _ if down == partitions.down || down.len() == topic.partitions.len() => {}
        Some(stall) => tracing::warn!(topic = reports.topic, "some records cannot be written: {}", stall.detail),
        None => tracing::info!(topic = reports.topic, "every partition can be written again"),
    }
    partitions.count = topic.partitions.len();
    partitions.down = down;
    match stall.filter(|_| partitions.down.len() == partitions.count) {
        Some(stall) => Err(Error::Topic { topic: reports.topic.clone(), cause: stall.detail }),
        None => Ok(()),
    }
}
