//! A shop asks a stock service over gRPC: about its health, which is not traced, about an item that it has, and about
//! one that it has not. It prints the trace's ID.
//!
//!     cargo run -p spanferry-tracer --example grpc -- --brokers 127.0.0.1:9092 --topic otlp_spans

mod common;
#[path = "common/stock.rs"]
mod stock;

use std::net::{SocketAddr, TcpListener};

use anyhow::{Result, ensure};
use clap::Parser;
use spanferry_tracer::tonic::{client_layer, server_layer};
use tokio::sync::oneshot;
use tonic::Status;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

#[tracing::instrument]
fn count(item: String) -> Result<u32, Status> {
    if item == "kettle" { Ok(3) } else { Err(Status::not_found("no such item")) }
}

async fn serve(listener: TcpListener, stop: oneshot::Receiver<()>) -> Result<()> {
    listener.set_nonblocking(true)?;
    let incoming = TcpIncoming::from(tokio::net::TcpListener::from_std(listener)?);
    let (_reporter, health) = tonic_health::server::health_reporter();
    let server = Server::builder().layer(server_layer()).add_service(health).add_service(stock::Server(count));
    Ok(server.serve_with_incoming_shutdown(incoming, async { _ = stop.await }).await?)
}

#[tracing::instrument(skip_all)]
async fn browse(stock: SocketAddr) -> Result<()> {
    common::print_trace_id();
    let channel = client_layer().wrap(Channel::from_shared(format!("http://{stock}"))?.connect().await?);
    HealthClient::new(channel.clone()).check(HealthCheckRequest::default()).await?;
    tracing::info!(kettles = stock::count(channel.clone(), "kettle").await?);
    ensure!(stock::count(channel, "unicorn").await.is_err(), "there are unicorns");
    Ok(())
}

fn main() -> Result<()> {
    let kafka = common::Kafka::parse();
    let (listener, (stop, stopped)) = (TcpListener::bind("127.0.0.1:0")?, oneshot::channel());
    let address = listener.local_addr()?;
    let stock = kafka.run("stock", async || serve(listener, stopped).await);
    let shop = kafka.run("shop", async move || {
        let _stops_the_server = stop;
        browse(address).await
    });
    stock.join().and(shop.join())
}
