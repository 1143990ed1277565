use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, value_parser};
use spanferry_gateway::{Limits, Tls, Tokens};

use super::{address, duration, secret, size};
use crate::reload;

#[derive(Args)]
#[command(next_help_heading = "Receivers")]
pub struct ReceiverArgs {
    /// Address for OTLP over HTTP, or `off`
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:4318", value_parser = address)]
    pub otlp_http: String,
    /// Address for OTLP over gRPC, or `off`
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:4317", value_parser = address)]
    pub otlp_grpc: String,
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
}

impl ReceiverArgs {
    pub fn limits(&self) -> Limits {
        let mut limits = Limits::default();
        limits.request_bytes = self.max_request_size;
        limits.in_flight_bytes = self.max_in_flight;
        limits.connections = self.max_connections as usize;
        limits.read_timeout = self.read_timeout;
        limits
    }

    pub fn tls(&self) -> anyhow::Result<Option<Tls>> {
        reload::tls("tls", &self.tls_cert, &self.tls_key, &self.tls_client_ca)
    }

    pub fn tokens(&self) -> anyhow::Result<Option<Tokens>> {
        secret("auth-token", &self.auth_token, &self.auth_token_file)?.map(reload::tokens).transpose()
    }
}
