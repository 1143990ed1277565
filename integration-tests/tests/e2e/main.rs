//! End-to-end tests on real servers. They are one binary, so that they share one Kafka.

mod backend_faults;
mod chaos;
mod consumer;
mod dead_letters;
mod deploy;
mod expiry;
mod gateway;
mod interchange;
mod jaeger;
mod kafka_faults;
mod kafka_security;
mod limits;
mod producer;
mod rebalance;
mod restarts;
mod security;
mod spool;
