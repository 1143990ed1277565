//! Holds the wire-level code against `prost`, on generated requests.

mod formats;
mod json;
mod model;
mod protobuf;
mod repair;
mod signals;
