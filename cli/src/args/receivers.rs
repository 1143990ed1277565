use std::path::PathBuf;
use std::time::Duration;

use axum::Router;
use clap::{Args, value_parser};
use spanferry_gateway::{Gateway, Limits, Origin, Strategies, Tls, Tokens};

use super::{RulesArgs, address, duration, secret, size, switch, values};
use crate::reload;

#[derive(Args)]
#[command(next_help_heading = "Receivers")]
pub struct ReceiverArgs {
    /// Address for OTLP over HTTP, which takes gRPC too, or `off`
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:4318", value_parser = address)]
    otlp_http: String,
    /// Address for OTLP over gRPC, which takes HTTP too, or `off`
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:4317", value_parser = address)]
    otlp_grpc: String,
    /// Also listen for Jaeger's and Zipkin's clients, on their usual ports and the host of --otlp-http
    #[arg(long, value_parser = switch())]
    all_receivers: bool,
    /// Address for Jaeger's Thrift over HTTP, usually 14268
    #[arg(long, value_name = "ADDR", value_parser = address)]
    jaeger_http: Option<String>,
    /// Address for Jaeger's gRPC, usually 14250
    #[arg(long, value_name = "ADDR", value_parser = address)]
    jaeger_grpc: Option<String>,
    /// Address for Jaeger's compact Thrift over UDP, usually 6831; UDP acknowledges nothing
    #[arg(long, value_name = "ADDR", value_parser = address)]
    jaeger_compact: Option<String>,
    /// Address for Jaeger's binary Thrift over UDP, usually 6832
    #[arg(long, value_name = "ADDR", value_parser = address)]
    jaeger_binary: Option<String>,
    /// Address for Zipkin over HTTP, usually 9411
    #[arg(long, value_name = "ADDR", value_parser = address)]
    zipkin_http: Option<String>,
    /// Address for Zipkin's Thrift over UDP, usually 5775
    #[arg(long, value_name = "ADDR", value_parser = address)]
    zipkin_udp: Option<String>,
    /// Address that tells services how to sample, usually 5778, which --sampling-strategies opens
    #[arg(long, value_name = "ADDR", value_parser = address)]
    sampling_http: Option<String>,
    /// Those strategies, as JSON in Jaeger's format; changes are picked up [default: keep every trace]
    #[arg(long, value_name = "FILE")]
    sampling_strategies: Option<PathBuf>,
    /// Pass on the files that Rust services on this host leave in this folder
    #[arg(long, value_name = "DIR")]
    pub pickup_dir: Option<PathBuf>,
    /// Keep only this share of the traces that arrive, chosen by trace ID
    #[arg(long, value_name = "RATIO", default_value = "1", value_parser = values::ratio)]
    pub sample_ratio: f64,
    /// Let web pages of this origin send, such as https://shop.example or https://*.shop.example; repeat it
    #[arg(long, value_name = "ORIGIN", value_delimiter = ',')]
    pub cors_origin: Vec<Origin>,
    /// The largest request, after decompression
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = size)]
    max_request_size: usize,
    /// What all requests together may hold in memory, at least twice the largest; more get a retryable refusal
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = size)]
    max_in_flight: usize,
    /// The most connections on each address; further ones are closed at once
    #[arg(long, value_name = "N", default_value = "10000", value_parser = value_parser!(u32).range(1..))]
    max_connections: u32,
    /// How long a request may take to arrive
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = duration)]
    read_timeout: Duration,
    /// Close connections gracefully at this age, so that senders spread over the gateways, or `off`
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = age)]
    max_connection_age: Age,
    /// Speak TLS with this certificate chain (PEM); a renewed one is picked up
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its key (PEM)
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Require a client certificate from this authority (PEM)
    #[arg(long, value_name = "FILE")]
    tls_client_ca: Option<PathBuf>,
    /// Require this bearer token; prefer the variable or the file to the flag
    #[arg(long, value_name = "SECRET")]
    auth_token: Option<String>,
    /// Require one of the bearer tokens in this file, one per line; changes are picked up
    #[arg(long, value_name = "FILE")]
    auth_token_file: Option<PathBuf>,
    #[command(flatten)]
    pub rules: RulesArgs,
}

/// Under its own name, clap would take the `Option` for a flag that may be absent.
type Age = Option<Duration>;

fn age(text: &str) -> Result<Age, String> {
    if text.trim().eq_ignore_ascii_case("off") { Ok(None) } else { duration(text).map(Some) }
}

const SAMPLING: &str = "sampling-http";

/// An address to listen on.
pub struct Listener {
    pub flag: &'static str,
    pub address: String,
    /// `None` for UDP.
    pub routes: Option<fn(&Gateway) -> Router>,
}

impl ReceiverArgs {
    pub fn listeners(&self) -> anyhow::Result<Vec<Listener>> {
        type Routes = Option<fn(&Gateway) -> Router>;
        let table: [(_, _, u16, Routes); 9] = [
            ("otlp-http", Some(&self.otlp_http), 4318, Some(Gateway::otlp_http)),
            ("otlp-grpc", Some(&self.otlp_grpc), 4317, Some(Gateway::otlp_grpc)),
            ("jaeger-http", self.jaeger_http.as_ref(), 14268, Some(Gateway::jaeger_http)),
            ("jaeger-grpc", self.jaeger_grpc.as_ref(), 14250, Some(Gateway::jaeger_grpc)),
            ("jaeger-compact", self.jaeger_compact.as_ref(), 6831, None),
            ("jaeger-binary", self.jaeger_binary.as_ref(), 6832, None),
            ("zipkin-http", self.zipkin_http.as_ref(), 9411, Some(Gateway::zipkin_http)),
            ("zipkin-udp", self.zipkin_udp.as_ref(), 5775, None),
            (SAMPLING, self.sampling_http.as_ref(), 5778, Some(Gateway::sampling_http)),
        ];
        let host = self.otlp_http.rsplit_once(':').map_or("127.0.0.1", |(host, _)| host);
        let is_guarded = self.auth_token.is_some() || self.auth_token_file.is_some() || self.tls_cert.is_some();
        let mut listeners = Vec::new();
        for (flag, given, port, routes) in table {
            let is_implied = self.all_receivers || (flag == SAMPLING && self.sampling_strategies.is_some());
            let address = given.cloned().or_else(|| is_implied.then(|| format!("{host}:{port}")));
            let Some(address) = address.filter(|address| address != "off") else { continue };
            anyhow::ensure!(
                given.is_some() || routes.is_some() || !is_guarded,
                "UDP has neither tokens nor TLS, so --all-receivers would let anyone in; give --{flag} an address or `off`"
            );
            listeners.push(Listener { flag, address, routes });
        }
        anyhow::ensure!(
            self.pickup_dir.is_some() || listeners.iter().any(|one| one.flag != SAMPLING),
            "every receiver is off, so no span could arrive"
        );
        Ok(listeners)
    }

    pub fn strategies(&self) -> anyhow::Result<Strategies> {
        self.sampling_strategies.as_deref().map_or_else(|| Ok(Strategies::default()), reload::strategies)
    }

    pub fn limits(&self) -> Limits {
        let mut limits = Limits::default();
        limits.request_bytes = self.max_request_size;
        limits.in_flight_bytes = self.max_in_flight;
        limits.connections = self.max_connections as usize;
        limits.read_timeout = self.read_timeout;
        limits.connection_age = self.max_connection_age;
        limits
    }

    pub fn tls(&self) -> anyhow::Result<Option<Tls>> {
        reload::tls("tls", &self.tls_cert, &self.tls_key, &self.tls_client_ca)
    }

    pub fn tokens(&self) -> anyhow::Result<Option<Tokens>> {
        secret("auth-token", &self.auth_token, &self.auth_token_file)?.map(reload::tokens).transpose()
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Command {
        #[command(flatten)]
        receivers: ReceiverArgs,
    }

    #[test]
    fn connections_have_an_age_limit_unless_it_is_off() {
        let age = |line: &[&str]| Command::parse_from(line).receivers.limits().connection_age;
        assert_eq!(age(&["produce"]), Limits::default().connection_age);
        assert_eq!(age(&["produce"]), Some(Duration::from_secs(300)));
        assert_eq!(age(&["produce", "--max-connection-age", "off"]), None);
    }
}
