mod pipeline;
mod shop;

use std::collections::HashMap;
use std::io::{Write, stdout};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::ensure;
use prost::Message;
use spanferry_consumer::Status;
use spanferry_schema::{SpanBatch, SpanParts, Storer, TraceId};
use spanferry_store::{Query, Store, StoredSpan};

use self::pipeline::Endpoint;
use super::query;
use crate::args::{DataArgs, KafkaArgs, optional};

const PATIENCE: Duration = Duration::from_secs(90);

#[derive(clap::Args)]
#[command(mut_arg("brokers", optional))]
pub struct Args {
    #[command(flatten)]
    data: DataArgs,
    #[command(flatten)]
    kafka: KafkaArgs,
}

/// Sends traces, and remembers each span that was acknowledged.
struct Sender {
    gateway: Arc<dyn Storer>,
    status: Status,
    store: Store,
    sent: HashMap<TraceId, Vec<Vec<u8>>>,
}

impl Sender {
    fn acknowledged(&self) -> usize {
        self.sent.values().map(Vec::len).sum()
    }

    /// Sends 40 traces a second, with a line of figures each second.
    async fn send_for(&mut self, seconds: u32) -> anyhow::Result<()> {
        for _ in 0..seconds {
            for _ in 0..10 {
                let traces =
                    (1..=4).flat_map(|offset| shop::checkout((self.sent.len() + offset) as i64).encode_to_vec());
                let batch = SpanBatch::parse(traces.collect::<Vec<u8>>())?.batch;
                let stored = self.gateway.store(batch.clone()).await?;
                ensure!(stored.refused.is_none(), "the gateway refused spans: {stored:?}");
                for SpanParts { trace_id, resource, scope, span, .. } in batch.parts() {
                    self.sent.entry(trace_id).or_default().push(SpanParts::request(resource, scope, span));
                }
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            self.report()?;
        }
        Ok(())
    }

    fn report(&self) -> std::io::Result<()> {
        let (acknowledged, snapshot) = (self.acknowledged(), self.status.snapshot());
        let waiting = acknowledged.saturating_sub(snapshot.spans_delivered as usize);
        let backend = if snapshot.backend.down { "down" } else { "up" };
        let line = format!(
            "  acknowledged {acknowledged:>5}   waiting {waiting:>5}   backend {backend:<4} {}",
            "#".repeat((waiting / 60).min(40))
        );
        writeln!(stdout(), "{}", line.trim_end())
    }

    /// How many of the spans the store does not hold, byte for byte.
    async fn missing(&self) -> anyhow::Result<usize> {
        let mut missing = 0;
        for (id, sent) in &self.sent {
            let stored: Vec<Vec<u8>> =
                self.store.trace(*id).await?.iter().flat_map(|trace| &trace.spans).map(StoredSpan::otlp).collect();
            missing += sent.iter().filter(|span| !stored.contains(span)).count();
        }
        Ok(missing)
    }

    /// Returns how many spans are still missing when patience ends.
    async fn await_delivery(&self) -> anyhow::Result<usize> {
        let started = Instant::now();
        loop {
            let missing = self.missing().await?;
            if missing == 0 || started.elapsed() > PATIENCE {
                return Ok(missing);
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }
}

fn say(text: &str) -> std::io::Result<()> {
    writeln!(stdout(), "\n{text}")
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let data = args.data.create_for_demo()?;
    let store = Store::sqlite(data.database())?;
    let backend = Endpoint::start("127.0.0.1:0", Arc::new(store.clone())).await?;
    let (buffer, consumer, buffer_name) = pipeline::buffer(&args.kafka, &data, backend.client()?)?;
    let gateway = Endpoint::start("127.0.0.1:0", buffer).await?;
    let mut sender =
        Sender { gateway: gateway.client()?, status: consumer.status(), store: store.clone(), sent: HashMap::new() };

    say(&format!("A web shop's traces flow through a gateway and {buffer_name} to a backend."))?;
    sender.send_for(3).await?;
    ensure!(sender.await_delivery().await? == 0, "no spans arrive; run it again with --log-level debug");

    say("The backend stops. The shop notices nothing, and its spans wait.")?;
    let address = backend.address.to_string();
    backend.stop().await?;
    sender.send_for(4).await?;

    say("The backend starts again, and the backlog drains.")?;
    let _backend = Endpoint::start(&address, Arc::new(store.clone())).await?;
    sender.send_for(4).await?;
    let (lost, acknowledged) = (sender.await_delivery().await?, sender.acknowledged());
    consumer.run_until(async {}).await?;
    say(&format!(
        "Acknowledged {acknowledged} spans, found {} unchanged in the backend's store, lost {lost}.",
        acknowledged - lost
    ))?;
    ensure!(lost == 0, "spans were lost");

    let mut failed = Query::default();
    failed.tags.push("error".parse()?);
    if let Some(trace) = store.traces(&failed).await?.items.first() {
        say("One of them:")?;
        query::draw(trace)?;
    }
    let program = if std::env::var_os("CARGO").is_some() { "cargo run --release --" } else { "spanferry" };
    let folder = format!("'{}'", data.0.display().to_string().replace('\'', r"'\''"));
    Ok(say(&format!(
        "To view them all:\n  {program} run --data-dir {folder}\n      and open http://127.0.0.1:9464/traces\n  \
         {program} query --data-dir {folder} --tag error"
    ))?)
}
