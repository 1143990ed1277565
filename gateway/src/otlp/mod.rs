//! The OTLP receivers.

pub mod grpc;
pub mod http;
