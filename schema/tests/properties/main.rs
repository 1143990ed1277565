//! Holds the wire-level code against `prost`, on generated requests.

mod json;
mod model;
mod protobuf;
