//! Logs and metrics.

mod corpus;
mod detection;
mod faults;
mod generate;
mod items;
mod json;
mod records;
