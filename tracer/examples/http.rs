//! A shop calls a checkout service, which calls a stock service, over HTTP. It prints the trace's ID.
//!
//!     cargo run -p spanferry-tracer --example http -- --brokers 127.0.0.1:9092 --topic otlp_spans

mod common;

use std::net::{SocketAddr, TcpListener};

use anyhow::Result;
use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use clap::Parser;
use spanferry_tracer::reqwest::ClientWithMiddleware;
use tokio::sync::watch;

fn client() -> Result<ClientWithMiddleware> {
    Ok(spanferry_tracer::reqwest::client(reqwest::Client::builder().no_proxy().build()?))
}

async fn serve(listener: TcpListener, router: Router, mut stop: watch::Receiver<()>) -> Result<()> {
    listener.set_nonblocking(true)?;
    let service = router.layer(spanferry_tracer::axum::layer()).into_make_service_with_connect_info::<SocketAddr>();
    let server = axum::serve(tokio::net::TcpListener::from_std(listener)?, service);
    Ok(server.with_graceful_shutdown(async move { _ = stop.changed().await }).await?)
}

async fn stock(Path(item): Path<String>) -> StatusCode {
    tracing::info!(customer = spanferry_tracer::baggage("customer"), "counting");
    if count(&item) > 0 { StatusCode::OK } else { StatusCode::NOT_FOUND }
}

#[tracing::instrument]
fn count(item: &str) -> u32 {
    if item == "kettle" { 3 } else { 0 }
}

async fn checkout(
    State((client, stock)): State<(ClientWithMiddleware, SocketAddr)>,
    Path(item): Path<String>,
) -> StatusCode {
    let answer = client.get(format!("http://{stock}/stock/{item}")).send().await;
    answer.map_or(StatusCode::BAD_GATEWAY, |answer| answer.status())
}

#[tracing::instrument(skip_all)]
async fn buy(checkout: SocketAddr) -> Result<()> {
    common::print_trace_id();
    client()?.post(format!("http://{checkout}/orders/kettle")).send().await?.error_for_status()?;
    Ok(())
}

fn main() -> Result<()> {
    let kafka = common::Kafka::parse();
    let (stock_socket, checkout_socket) = (TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?);
    let (stock_at, checkout_at) = (stock_socket.local_addr()?, checkout_socket.local_addr()?);
    let stop = watch::Sender::new(());
    let (stop_stock, stop_checkout) = (stop.subscribe(), stop.subscribe());

    let servers = [
        kafka.run("stock", async || {
            serve(stock_socket, Router::new().route("/stock/{item}", get(stock)), stop_stock).await
        }),
        kafka.run("checkout", async move || {
            let router = Router::new().route("/orders/{item}", post(checkout)).with_state((client()?, stock_at));
            serve(checkout_socket, router, stop_checkout).await
        }),
    ];
    let shop = kafka.run("shop", async move || {
        let _stops_the_servers = stop;
        spanferry_tracer::under_baggage("customer", "42", buy(checkout_at)).await
    });
    servers.into_iter().chain([shop]).try_for_each(common::Service::join)
}
