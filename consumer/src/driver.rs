//! Carries out what the [`Engine`] decides: it makes the requests and writes the dead letters.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::{Condvar, Mutex, MutexGuard};
use spanferry_buffer::StallCause;
use spanferry_schema::{Outage, StoreError, Stored, Storer, async_trait};
use tokio::sync::Notify;
use tokio::time::sleep_until;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::dead_letters::DeadLetter;
use crate::engine::{Accepted, Engine, WriteFailure};
use crate::{BackendStatus, DeliverySettings, Status};

const DELIVERED: &str = "spanferry_spans_delivered_total";
const REPEATS: &str = "spanferry_spans_refused_as_repeats_total";
const DELAY: &str = "spanferry_delivery_delay_seconds";
const LATENCY: &str = "spanferry_backend_request_duration_seconds";
const REQUESTS: &str = "spanferry_backend_requests_total";

#[async_trait]
pub trait WriteLetters: Send {
    /// Returns once the letters are durable. It waits a little before it fails, since it is called again at once.
    async fn write(&mut self, letters: Vec<DeadLetter>) -> Result<(), WriteFailure>;
}

struct Shared {
    engine: Mutex<Engine>,
    /// Wakes the driver.
    has_work: Notify,
    /// Wakes the source.
    has_outcomes: Condvar,
    source_ended: CancellationToken,
}

/// A source's access to the engine. Dropping the first one stops the driver.
pub struct EngineHandle {
    shared: Arc<Shared>,
    _stops_driver: Option<DropGuard>,
}

impl EngineHandle {
    /// For another thread of the same source.
    pub fn share(&self) -> Self {
        Self { shared: Arc::clone(&self.shared), _stops_driver: None }
    }

    /// The driver waits meanwhile, so do no I/O with it. `&mut` lets the compiler rule out locking twice.
    pub fn lock(&mut self) -> EngineGuard<'_> {
        let engine = self.shared.engine.lock();
        EngineGuard { work_before: engine.work_added(), engine, has_work: &self.shared.has_work }
    }

    /// Blocks while `condition` holds, for `patience` at most.
    pub fn wait_while(&mut self, patience: Duration, condition: impl Fn(&Engine) -> bool) {
        self.shared.has_outcomes.wait_while_for(&mut self.shared.engine.lock(), |engine| condition(engine), patience);
    }

    /// Sends no more of the partitions' spans, and waits for those in flight, so that their next owner repeats none.
    pub fn hand_over(&mut self, partitions: &[i32], shutdown_timeout: Duration) {
        let now = Instant::now();
        self.lock().stop_sending(partitions, now);
        // What is in flight in an outage is a probe, which may well hang.
        let share = if self.lock().backend_is_down(now) { 10 } else { 2 };
        self.wait_while(shutdown_timeout / share, |engine| engine.awaits_answers(partitions));
    }

    /// The same before the process ends, after some time for what was read to be delivered.
    pub fn finish(&mut self, partitions: &[i32], shutdown_timeout: Duration) {
        self.lock().flush(Instant::now());
        self.wait_while(shutdown_timeout / 5, |engine| {
            let is_moving = partitions.iter().any(|&partition| engine.ledger.is_moving(partition));
            is_moving && !engine.backend_is_down(Instant::now())
        });
        self.hand_over(partitions, shutdown_timeout);
    }
}

/// Wakes the driver when it is dropped, if there is new work.
pub struct EngineGuard<'a> {
    engine: MutexGuard<'a, Engine>,
    work_before: u64,
    has_work: &'a Notify,
}

impl Deref for EngineGuard<'_> {
    type Target = Engine;

    fn deref(&self) -> &Engine {
        &self.engine
    }
}

impl DerefMut for EngineGuard<'_> {
    fn deref_mut(&mut self) -> &mut Engine {
        &mut self.engine
    }
}

impl Drop for EngineGuard<'_> {
    fn drop(&mut self) {
        if self.engine.work_added() != self.work_before {
            self.has_work.notify_one();
        }
    }
}

pub struct Driver {
    shared: Arc<Shared>,
    settings: DeliverySettings,
    status: Status,
}

impl Driver {
    /// Makes an engine, and the two ways to reach it.
    pub fn new(settings: &DeliverySettings, status: Status) -> (Self, EngineHandle) {
        let shared = Arc::new(Shared {
            engine: Mutex::new(Engine::new(settings, fastrand::Rng::new(), Instant::now())),
            has_work: Notify::new(),
            has_outcomes: Condvar::new(),
            source_ended: CancellationToken::new(),
        });
        let stops_driver = shared.source_ended.clone().drop_guard();
        let handle = EngineHandle { shared: Arc::clone(&shared), _stops_driver: Some(stops_driver) };
        (Self { shared, settings: settings.clone(), status }, handle)
    }

    /// Runs until the [`EngineHandle`] is dropped.
    pub async fn run(self, backend: Arc<dyn Storer>, writer: impl WriteLetters) {
        self.count(&Accepted::default());
        let [_, latency] = [DELAY, LATENCY].map(|name| self.settings.meter().histogram(name));
        let requests_with = |outcome| self.settings.meter().with("outcome", outcome).counter(REQUESTS);
        for outcome in ["ok", "throttled", "failed"] {
            requests_with(outcome).increment(0);
        }
        let engine = &self.shared.engine;
        let backend = &backend;
        let mut idle_writer = Some(writer);
        let mut requests = FuturesUnordered::new();
        let mut writes = FuturesUnordered::new();
        loop {
            let wake_at = {
                let mut engine = engine.lock();
                while let Some((id, batch)) = engine.next_request(Instant::now()) {
                    let sent = Instant::now();
                    requests.push(async move { (id, sent, backend.store(batch).await) });
                }
                if let Some(letters) = engine.next_letters()
                    && let Some(mut writer) = idle_writer.take()
                {
                    writes.push(async move { (writer.write(letters).await, writer) });
                }
                engine.wake_at(Instant::now())
            };
            self.publish();
            tokio::select! {
                () = self.shared.source_ended.cancelled() => return,
                () = self.shared.has_work.notified() => {}
                () = sleep_until(wake_at.unwrap_or_else(Instant::now).into()), if wake_at.is_some() => {}
                Some((id, sent, answer)) = requests.next() => {
                    latency.record(sent.elapsed());
                    requests_with(label(&answer)).increment(1);
                    let mut engine = engine.lock();
                    // Under the lock, so that a source which finds nothing pending finds the count complete.
                    if let Some(accepted) = engine.answered(id, answer, Instant::now()) {
                        self.count(&accepted);
                    }
                    self.shared.has_outcomes.notify_all();
                }
                Some((result, writer)) = writes.next() => {
                    idle_writer = Some(writer);
                    engine.lock().letters_written(result);
                    self.shared.has_outcomes.notify_all();
                }
            }
        }
    }

    fn count(&self, accepted: &Accepted) {
        self.settings.meter().counter(DELIVERED).increment(accepted.spans);
        self.status.update(|status| status.spans_delivered += accepted.spans);
        if self.settings.signal.is_ordered() {
            self.settings.meter().counter(REPEATS).increment(accepted.repeats);
        }
        if let Some(written) = accepted.written {
            self.settings.meter().histogram(DELAY).record(written.elapsed().unwrap_or_default());
        }
    }

    fn publish(&self) {
        let now = Instant::now();
        let engine = self.shared.engine.lock();
        let backend = engine.backend_status(now);
        let describe =
            |cause| format!("dead letters cannot be written, which holds their partitions' commits: {cause}");
        let stall = engine.dead_letter_stall(now).map(describe);
        drop(engine);

        self.status.set_stall(StallCause::DeadLettersUnwritable, stall);
        let before = self.status.update(|status| std::mem::replace(&mut status.backend, backend.clone()));
        let items = self.settings.signal.items();
        if backend.down && !before.down {
            let error = backend.last_error.as_ref().map_or("", |(error, _)| error);
            tracing::warn!("the backend is down; {items} wait until it returns: {error}");
        } else if before.down && !backend.down {
            tracing::info!("the backend accepts {items} again");
        }
        let is_among =
            |tenant: &str, status: &BackendStatus| status.tenants_down.iter().any(|(other, _)| other == tenant);
        for (tenant, error) in backend.tenants_down.iter().filter(|(tenant, _)| !is_among(tenant, &before)) {
            tracing::warn!(tenant, "the backend refuses this tenant; its {items} wait, and the others go on: {error}");
        }
        for (tenant, _) in before.tenants_down.iter().filter(|(tenant, _)| !backend.down && !is_among(tenant, &backend))
        {
            tracing::info!(tenant, "this tenant's {items} no longer wait");
        }
    }
}

fn label(answer: &Result<Stored, StoreError>) -> &'static str {
    match answer {
        Ok(_) => "ok",
        Err(StoreError::Unavailable { outage: Outage::Throttled, .. }) => "throttled",
        Err(_) => "failed",
    }
}
