//! The engine's sources: a member of a Kafka group, and the reader of a disk log. Each runs on a thread of its own.

mod commits;
mod cursors;
mod disk;
mod inspections;
pub mod kept;
mod live;
mod member;
mod positions;
pub mod postponed;
mod receipts;
mod session;
mod state;

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::consumer::BaseConsumer;
use spanferry_buffer::kafka::{self, Diagnostics};
use tokio_util::sync::CancellationToken;

pub use self::disk::DiskReader;
use self::member::{Client, Member, REBALANCES};
use self::session::Session;
use self::state::ReaderState;
pub use self::state::record_of;
use crate::driver::EngineHandle;
use crate::lag::PartitionMonitor;
use crate::{Settings, losses};

/// An earlier owner is taken to have delivered at most this many records of a partition beyond its last commit.
const MOST_REPEATS: i64 = 10_000;
/// Each new client costs the whole group a rebalance.
const SHORTEST_SESSION: Duration = Duration::from_secs(3);

/// Has librdkafka check the settings against each other, with a client that knows no broker.
pub fn check(settings: &Settings) -> Result<(), kafka::Error> {
    session::client_config(settings)?
        .remove("bootstrap.servers")
        .create_with_context::<_, BaseConsumer<_>>(Diagnostics::default())?;
    Ok(())
}

/// Runs until `stop`, replacing the client whenever it cannot go on.
pub fn run(settings: &Arc<Settings>, engine: EngineHandle, monitor: &PartitionMonitor, stop: &CancellationToken) {
    for name in [REBALANCES, commits::FAILURES] {
        settings.delivery.meter().counter(name).increment(0);
    }
    losses::start_counting(settings);
    let state = Arc::new(Mutex::new(ReaderState::new(engine, settings.delivery.sampling().is_some())));
    let mut not_before = Instant::now();
    while !stop.is_cancelled() {
        // A client that subscribed to a missing topic would notice its creation only much later.
        if Instant::now() < not_before || !monitor.topic_is_there() {
            std::thread::sleep(Duration::from_millis(50));
            continue;
        }
        not_before = Instant::now() + SHORTEST_SESSION;
        let member = Member {
            settings: Arc::clone(settings),
            state: Arc::clone(&state),
            monitor: monitor.clone(),
            diagnostics: settings.kafka.diagnostics(),
            commit_failures: Mutex::default(),
        };
        let session = || {
            let client: Client = session::client_config(settings)?.create_with_context(member)?;
            let outcome = read_with(&client, &state, stop);
            // Before the client closes, which would commit. After an error, the offsets may be of a deleted topic.
            let mut state = state.lock();
            let partitions = state.cursors.partitions();
            state.release(&partitions);
            monitor.set_partitions(Vec::new());
            outcome
        };
        if let Err(error) = session() {
            tracing::warn!("cannot read from Kafka, and will connect afresh: {error}");
        }
    }
    state.lock().gaps.finish(settings);
}

fn read_with(client: &Client, state: &Mutex<ReaderState>, stop: &CancellationToken) -> Result<(), kafka::Error> {
    let engine = state.lock().engine.share();
    let (commits, to_watch) = mpsc::channel();
    std::thread::scope(|scope| {
        let watcher = std::thread::Builder::new().name("kafka-receipts".into());
        watcher
            .spawn_scoped(scope, move || receipts::watch(client, engine, &to_watch))
            .map_err(|error| kafka::Error::Failed(format!("cannot start a thread: {error}")))?;
        Session::new(client, commits).run(stop)
    })
}
