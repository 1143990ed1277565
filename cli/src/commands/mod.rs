//! One module per command: its flags and its wiring.

pub mod check;
pub mod consume;
pub mod demo;
pub mod dlq;
pub mod lag;
pub mod produce;
pub mod query;
pub mod replay;
pub mod run;
pub mod send;
pub mod serve;
