//! Numbers and durations, as both the pages and the terminal show them.

use std::time::Duration;

use indicatif::HumanCount;

/// A whole number, with its thousands set apart.
pub fn count(value: f64) -> String {
    HumanCount(value.round() as u64).to_string()
}

/// The two largest units, such as `2d 5h` or `42s`.
pub fn span_of_time(duration: Duration) -> String {
    match duration.as_secs() {
        seconds @ ..60 => format!("{seconds}s"),
        seconds @ ..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        seconds @ ..86_400 => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
        seconds => format!("{}d {}h", seconds / 86_400, seconds / 3600 % 24),
    }
}

/// For the start of a sentence.
pub fn capitalized(text: &str) -> String {
    let mut characters = text.chars();
    characters.next().into_iter().flat_map(char::to_uppercase).chain(characters).collect()
}
