//! Kafka, Jaeger, Prometheus and NATS on fixed ports, left running for trying Spanferry by hand.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use spanferry_xtask::jaeger::{self, Jaeger};
use spanferry_xtask::kafka::{self, Kafka};
use spanferry_xtask::process::{output, signal};
use spanferry_xtask::{nats, net, prometheus, tools};

const KAFKA: u16 = 9092;
const PROMETHEUS: u16 = 9090;
const NATS: u16 = 4222;
const JAEGER: jaeger::Ports = jaeger::Ports { otlp_grpc: 14317, otlp_http: 14318, query: 16686 };

fn folder() -> Result<PathBuf> {
    Ok(tools::cache()?.join("stack"))
}

pub fn up() -> Result<()> {
    if running()?.len() < 3 || ![KAFKA, PROMETHEUS, JAEGER.query, NATS].into_iter().all(net::is_listening) {
        stop()?;
        start()?;
    }
    println!("Kafka       127.0.0.1:{KAFKA}");
    println!("Jaeger      OTLP on http://127.0.0.1:{} and grpc://127.0.0.1:{}", JAEGER.otlp_http, JAEGER.otlp_grpc);
    println!("            query API (no UI) on http://127.0.0.1:{}/api/services", JAEGER.query);
    println!("Prometheus  http://127.0.0.1:{PROMETHEUS}, scraping 9464 and 9465, with the alert rules");
    println!("NATS        127.0.0.1:{NATS}, for the tracer's example");
    println!("Logs and data are in {}. `cargo xtask stack down` stops and deletes them.", folder()?.display());
    Ok(())
}

fn start() -> Result<()> {
    for port in [KAFKA, PROMETHEUS, JAEGER.otlp_grpc, JAEGER.otlp_http, JAEGER.query] {
        ensure!(!net::is_listening(port), "port {port} is in use; stop what listens there");
    }
    let folder = folder()?;
    fs::create_dir_all(&folder)?;
    let mut kafka = Kafka::start(&folder, kafka::Options { ports: vec![KAFKA], ..kafka::Options::brokers(1) })?;
    let mut jaeger = Jaeger::with_prometheus(&folder, JAEGER, PROMETHEUS)?;
    let prometheus = prometheus::start(&folder, PROMETHEUS, &[9464, 9465])?;
    // One that is there already does as well.
    let nats = (!net::is_listening(NATS)).then(|| nats::start(&folder, NATS)).transpose()?;
    let ids =
        [kafka.take(0), jaeger.take(), Some(prometheus), nats].into_iter().flatten().map(|process| process.detach());
    Ok(fs::write(folder.join("processes"), ids.map(|id| format!("{id} {}\n", start_time(id))).collect::<String>())?)
}

pub fn down() -> Result<()> {
    println!("stopped {} servers", stop()?);
    let folder = folder()?;
    if folder.exists() {
        fs::remove_dir_all(folder)?;
    }
    Ok(())
}

fn stop() -> Result<usize> {
    let ids = running()?;
    for &id in &ids {
        signal(id, "KILL")?;
    }
    std::thread::sleep(Duration::from_millis(if ids.is_empty() { 0 } else { 500 }));
    Ok(ids.len())
}

/// The start time tells our process from a later one that got its ID.
fn running() -> Result<Vec<u32>> {
    let recorded = fs::read_to_string(folder()?.join("processes")).unwrap_or_default();
    let ours = |line: &str| {
        let (id, started) = line.split_once(' ')?;
        id.parse().ok().filter(|&id| !started.is_empty() && start_time(id) == started)
    };
    Ok(recorded.lines().filter_map(ours).collect())
}

fn start_time(id: u32) -> String {
    let mut ps = Command::new("ps");
    ps.env("TZ", "UTC").env("LC_ALL", "C").args(["-o", "lstart=", "-p", &id.to_string()]);
    output(&mut ps).unwrap_or_default().trim().to_owned()
}
