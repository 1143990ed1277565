//! End-to-end tests on real servers. They are one binary, so that they share one Kafka.

mod consumer;
mod deploy;
mod gateway;
mod jaeger;
mod producer;
mod restarts;
