//! The rules, through their public interface.

mod file;
mod generate;
mod masks;
mod model;
mod properties;
mod shortcuts;
mod storer;
mod wire;

use spanferry_rules::Rules;

const KEY: &str = "sixteen bytes or more";

fn rules(text: &str) -> Rules {
    Rules::parse(text, Some(KEY)).unwrap_or_else(|error| panic!("{error}\n{text}"))
}
