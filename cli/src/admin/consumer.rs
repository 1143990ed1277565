//! What `consume` shows.

use parking_lot::Mutex;
use spanferry_buffer::Meter;
use spanferry_buffer::kafka::COMPACTED;
use spanferry_consumer::sampling::{PolicyTally, Tally};
use spanferry_consumer::{BackendStatus, Snapshot, Stall, Status};
use spanferry_schema::Signal;
use spanferry_web::format::capitalized;
use spanferry_web::page::{Counters, Figure, Notice, Overview};

use super::{Process, backlog};
use crate::output::{count, or_unknown, span_of_time};

const MOST_TENANTS_SHOWN: usize = 10;

/// The consumer of one topic for one backend.
#[derive(Clone)]
pub struct Member {
    pub topic: String,
    /// Its topic and its group, where there are several of them.
    pub labels: Vec<(&'static str, String)>,
    pub meter: Meter,
    pub status: Status,
}

impl Member {
    /// Such as `topic a, group b`, or nothing if it is the only one.
    fn name(&self) -> String {
        Vec::from_iter(self.labels.iter().map(|(name, value)| format!("{name} {value}"))).join(", ")
    }
}

/// The consumers of one signal.
pub struct Groups {
    meter: Meter,
    members: Mutex<Vec<Member>>,
    /// Why some topics that match a pattern may have no consumer.
    problem: Mutex<Option<String>>,
}

impl Groups {
    pub fn new(signal: Signal) -> Self {
        Self { meter: Meter::new(signal, &[]), members: Mutex::default(), problem: Mutex::default() }
    }

    pub fn add(&self, member: Member) {
        self.members.lock().push(member);
    }

    pub fn remove(&self, topic: &str) {
        self.members.lock().retain(|member| member.topic != topic);
    }

    pub fn set_problem(&self, problem: Option<String>) {
        *self.problem.lock() = problem;
    }

    fn snapshots(&self) -> impl Iterator<Item = (Member, Snapshot)> + use<> {
        let members = self.members.lock().clone();
        members.into_iter().map(|member| (member.clone(), member.status.snapshot()))
    }

    fn buffer_error(&self) -> Option<String> {
        self.snapshots().find_map(|(_, snapshot)| snapshot.buffer_error).or_else(|| self.problem.lock().clone())
    }

    fn topic_is_compacted(&self) -> bool {
        self.snapshots().any(|(_, snapshot)| snapshot.topic_is_compacted)
    }

    pub fn record_delivery_gauges(&self) {
        self.meter.gauge("spanferry_topic_compacted").set(u8::from(self.topic_is_compacted()));
        for (Member { meter, .. }, Snapshot { backlog, backend, .. }) in self.snapshots() {
            backlog::record_gauges(&backlog, &meter);
            if backend.down || backend.was_reached {
                meter.gauge("spanferry_backend_up").set(u8::from(!backend.down));
            }
            meter.gauge("spanferry_tenants_down").set(backend.tenants_down.len() as f64);
            meter.gauge("spanferry_backend_backoff_seconds").set(backend.backoff);
            meter.gauge("spanferry_backend_concurrency").set(backend.concurrency as f64);
            meter.gauge("spanferry_suspect_spans").set(backend.suspects as f64);
            if let Some(limit) = backend.rate_limit {
                meter.gauge("spanferry_backend_rate_limit").set(limit);
            }
        }
    }

    /// `member` is any of them.
    fn table(&self, member: &Member) -> (&'static str, Vec<Vec<String>>) {
        let row = |(member, Snapshot { backlog, backend, spans_delivered, .. }): (Member, Snapshot)| {
            let [delivered, lag] = [spans_delivered as f64, backlog.records() as f64].map(count);
            let figures = [state(&backend).into(), delivered, lag, or_unknown(backlog.age())];
            member.labels.into_iter().map(|(_, value)| value).chain(figures).collect()
        };
        let names =
            Vec::from_iter(member.labels.iter().map(|(name, _)| if *name == "topic" { "Topic" } else { "Group" }));
        let title = if names.contains(&"Topic") { "Topics" } else { "Backends" };
        let header = names.into_iter().chain(["Backend", "Delivered", "Lag", "Behind"]).map(String::from).collect();
        (title, [header].into_iter().chain(self.snapshots().map(row)).collect())
    }
}

impl Process for Groups {
    /// A backend outage is what the consumer is for, so it leaves it ready.
    fn readiness(&self) -> Result<(), String> {
        let stall = || Some(self.stalls()?.into_iter().next()?.detail);
        self.buffer_error().or_else(stall).map_or(Ok(()), Err)
    }

    fn stalls(&self) -> Option<Vec<Stall>> {
        let of_member = |(member, snapshot): (Member, Snapshot)| {
            let prefix = if member.labels.is_empty() { String::new() } else { member.name() + ": " };
            snapshot.stalls.into_iter().map(move |stall| Stall::new(stall.cause, format!("{prefix}{}", stall.detail)))
        };
        Some(self.snapshots().flat_map(of_member).collect())
    }

    fn record_gauges(&self) {
        self.meter.gauge("spanferry_kafka_up").set(u8::from(self.buffer_error().is_none()));
        self.record_delivery_gauges();
    }

    fn overview(&self, counters: &Counters) -> Overview {
        let signal = self.meter.signal();
        let items = signal.items();
        let worst = self.snapshots().max_by_key(|(_, snapshot)| (snapshot.backend.down, snapshot.backlog.records()));
        let (member, snapshot) = worst.unzip();
        let Snapshot { backlog, backend, .. } = snapshot.unwrap_or_default();
        let sampling = self.snapshots().find_map(|(member, snapshot)| Some((member.name(), snapshot.sampling?)));
        let mut overview = backlog::overview("consumer", items, &backlog, self.buffer_error().as_deref());
        let mut notice = backend_notice(signal, &backend);
        match member {
            None => notice = Notice::warning("No topic matches the pattern yet.", ""),
            Some(member) if member.labels.is_empty() => {}
            Some(member) => {
                notice.detail =
                    format!("The lag shown is that of {}, which is furthest behind. {}", member.name(), notice.detail);
                overview.tables.insert(0, self.table(&member));
            }
        }
        overview.notices.push(notice);
        let tenants = self.snapshots().flat_map(|(_, snapshot)| snapshot.backend.tenants_down);
        overview.notices.extend(tenants.take(MOST_TENANTS_SHOWN).map(|tenant| tenant_notice(items, tenant)));
        let suspects = self.snapshots().map(|(_, snapshot)| snapshot.backend.suspects).sum();
        overview.notices.extend(suspects_notice(signal, suspects));
        if self.topic_is_compacted() {
            overview.notices.insert(0, Notice::bad(format!("The topic loses {items}:"), format!("{COMPACTED}.")));
        }
        overview.flow.push(counters.figure("Delivered", "spans_delivered_total"));
        overview.figures.push(backend_figure(items, &backend));
        overview.figures.extend(sampling.as_ref().map(sampling_figure));
        overview.tables.extend(sampling.as_ref().map(policy_table));
        overview.figures.push(Figure::new(
            "Dead letters",
            count(counters.total("dead_letters_total")),
            "since this process started",
        ));
        let items_title = if signal == Signal::Traces { "Spans" } else { "Items" };
        let columns = [("dead_letters_total", "Letters"), ("spans_dead_lettered_total", items_title)];
        overview.tables.push(("Dead letters", counters.by_reason(&columns)));
        overview
    }
}

/// With several backends that sample, it is the first one's, and says so.
fn sampling_figure((name, tally): &(String, Tally)) -> Figure {
    let decided = tally.kept.traces + tally.dropped.traces;
    let detail = format!("of {} traces kept, {} open", count(decided as f64), count(tally.open_traces as f64));
    let detail = if name.is_empty() { detail } else { format!("{detail}, for {name}") };
    Figure::new("Tail sampling", count(tally.kept.traces as f64), detail)
}

fn policy_table((_, tally): &(String, Tally)) -> (&'static str, Vec<Vec<String>>) {
    let row = |policy: &PolicyTally| {
        let effect = if policy.is_drop { "drops" } else { "keeps" };
        let [matched, decided] = [policy.matched, policy.decided].map(|volume| count(volume.traces as f64));
        vec![policy.name.clone(), effect.into(), matched, decided]
    };
    let header = ["Policy", "Effect", "Traces matched", "Traces decided"].map(String::from).into();
    ("Tail sampling", [header].into_iter().chain(tally.policies.iter().map(row)).collect())
}

fn state(backend: &BackendStatus) -> &'static str {
    match (backend.down, backend.was_reached) {
        (true, _) => "down",
        (false, true) => "up",
        (false, false) => "unknown",
    }
}

fn tenant_notice(items: &str, (tenant, error): (String, String)) -> Notice {
    Notice::warning(
        format!("The backend refuses a tenant, whose {items} wait in the buffer."),
        format!("{tenant}: {error}"),
    )
}

fn backend_notice(signal: Signal, backend: &BackendStatus) -> Notice {
    let last_error = backend
        .last_error
        .as_ref()
        .map(|(error, at)| format!("Last error, {} ago: {error}", span_of_time(at.elapsed())));
    match backend.down {
        true => Notice::warning(
            format!("The backend is down. {} wait in the buffer.", capitalized(signal.items())),
            last_error.unwrap_or_default(),
        ),
        false => {
            let summary = if backend.was_reached {
                "The backend is up.".into()
            } else {
                format!("No {} has reached the backend yet.", signal.item())
            };
            Notice { detail: last_error.unwrap_or_default(), ..Notice::good(summary) }
        }
    }
}

fn suspects_notice(signal: Signal, suspects: usize) -> Option<Notice> {
    let single = if signal.is_ordered() { "records" } else { signal.items() };
    let detail = format!(
        "Waiting: {}. They are tried again, and become dead letters only while it accepts new {signal}.",
        count(suspects as f64)
    );
    (suspects > 0).then(|| Notice::warning(format!("The backend refuses some single {single}."), detail))
}

fn backend_figure(items: &str, backend: &BackendStatus) -> Figure {
    match (backend.down, backend.rate_limit) {
        (true, _) => Figure::new("Backend", "down", format!("probed every {:.1}s", backend.backoff.as_secs_f64())),
        (false, Some(limit)) => {
            Figure::new("Backend", state(backend), format!("limited to {} {items} a second", count(limit)))
        }
        (false, None) => {
            Figure::new("Backend", state(backend), format!("requests in flight: up to {}", backend.concurrency))
        }
    }
}
