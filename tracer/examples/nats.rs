//! A shop asks a pricing service over NATS, then publishes an order to two subscribers. It prints the trace's ID.
//!
//!     cargo run -p spanferry-tracer --example nats -- --brokers 127.0.0.1:9092 --topic otlp_spans

mod common;

use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use futures_util::StreamExt;
use spanferry_tracer::nats::{Carrier, Traced};
use tracing::Instrument;

#[derive(Clone, Parser)]
struct Args {
    #[command(flatten)]
    kafka: common::Kafka,
    /// The NATS server; `cargo xtask stack up` starts one
    #[arg(long, default_value = "127.0.0.1:4222")]
    nats: String,
    /// Carry contexts before the payload, as nats-io/not.go does, instead of in headers
    #[arg(long)]
    prefix: bool,
}

impl Args {
    async fn connect(&self) -> Result<Traced> {
        let client = async_nats::connect(&self.nats).await.context("cannot reach NATS; start it, or give --nats")?;
        Ok(Traced::new(client, if self.prefix { Carrier::Prefix } else { Carrier::Headers }))
    }
}

/// Handles one message.
async fn subscribe(args: Args, subject: &'static str, subscribed: mpsc::Sender<()>) -> Result<()> {
    let nats = args.connect().await?;
    let mut messages = nats.client().subscribe(subject).await?;
    // The server answers in order, so once it says that nobody responds, it has the subscription.
    let _ = nats.client().request(nats.client().new_inbox(), "".into()).await;
    drop(subscribed);
    let mut message = tokio::time::timeout(Duration::from_secs(30), messages.next()).await?.context("NATS has gone")?;
    let span = nats.process(&mut message);
    let handle = async {
        tracing::info!(item = &*String::from_utf8_lossy(&message.payload), "handling");
        nats.reply(&message, "2500".into()).await?;
        Ok(nats.client().flush().await?)
    };
    handle.instrument(span).await
}

#[tracing::instrument(skip_all)]
async fn buy(nats: Traced) -> Result<()> {
    common::print_trace_id();
    let price = nats.request("prices", "kettle".into()).await?;
    tracing::info!(cents = &*String::from_utf8_lossy(&price.payload), "priced");
    nats.publish("orders", "kettle".into()).await?;
    Ok(nats.client().flush().await?)
}

fn main() -> Result<()> {
    let (args, (subscribed, all_subscribed)) = (Args::parse(), mpsc::channel());
    let subscribers = [("pricing", "prices"), ("shipping", "orders"), ("billing", "orders")].map(|(name, subject)| {
        let (own, subscribed) = (args.clone(), subscribed.clone());
        args.kafka.run(name, async move || subscribe(own, subject, subscribed).await)
    });
    drop(subscribed);
    // Returns once the last sender is dropped.
    let _ = all_subscribed.recv();
    let shop = args.kafka.clone().run("shop", async move || buy(args.connect().await?).await);
    subscribers.into_iter().chain([shop]).try_for_each(common::Service::join)
}
