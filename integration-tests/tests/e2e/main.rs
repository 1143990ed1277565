//! End-to-end tests on real servers. They are one binary, so that they share one Kafka.

mod backend_faults;
mod chaos;
mod check;
mod consumer;
mod dead_letters;
mod deploy;
mod expiry;
mod gateway;
mod interchange;
mod jaeger;
mod kafka_faults;
mod kafka_security;
mod lag;
mod limits;
mod monitoring;
mod one_machine;
mod producer;
mod queries;
mod rebalance;
mod recovery;
mod restarts;
mod security;
mod spool;
mod status_page;
mod store;
