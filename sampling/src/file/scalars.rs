//! Booleans, numbers and durations, as Go programs read them from YAML.

use std::time::Duration;

pub fn boolean(text: &str) -> Option<bool> {
    match text.trim() {
        "true" | "True" | "TRUE" => Some(true),
        "false" | "False" | "FALSE" => Some(false),
        _ => None,
    }
}

/// Also takes a whole number that is written like `1e3`.
pub fn integer(text: &str) -> Option<i64> {
    let is_whole = |number: &f64| number.fract() == 0.0 && number.abs() < 2f64.powi(63);
    plain_integer(text).or_else(|| number(text).filter(is_whole).map(|number| number as i64))
}

pub fn number(text: &str) -> Option<f64> {
    let float = || text.trim().replace('_', "").parse().ok().filter(|number: &f64| number.is_finite());
    plain_integer(text).map(|integer| integer as f64).or_else(float)
}

fn plain_integer(text: &str) -> Option<i64> {
    let text = text.trim().replace('_', "").to_ascii_lowercase();
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(&text);
    let (digits, radix) = match unsigned.as_bytes() {
        [b'0', b'x', ..] => (&unsigned[2..], 16),
        [b'0', b'o', ..] => (&unsigned[2..], 8),
        [b'0', b'b', ..] => (&unsigned[2..], 2),
        [b'0', ..] => (unsigned, 8),
        _ => (unsigned, 10),
    };
    let size = i128::from(u64::from_str_radix(digits, radix).ok()?);
    (if text.starts_with('-') { -size } else { size }).try_into().ok()
}

/// Numbers with units, such as `1m30s` or `1.5h`.
pub fn duration(text: &str) -> Option<Duration> {
    let text = text.trim();
    let mut rest = text.strip_prefix('+').unwrap_or(text);
    if rest == "0" {
        return Some(Duration::ZERO);
    }
    let is_numeric = |character: char| character.is_ascii_digit() || character == '.';
    let mut nanoseconds = 0.0;
    loop {
        let (amount, behind) = rest.split_at(rest.find(|character| !is_numeric(character))?);
        let (unit, behind) = behind.split_at(behind.find(is_numeric).unwrap_or(behind.len()));
        nanoseconds += amount.parse::<f64>().ok()? * nanoseconds_in(unit)?;
        rest = behind;
        if rest.is_empty() {
            return (nanoseconds < 2f64.powi(63)).then(|| Duration::from_nanos(nanoseconds.round() as u64));
        }
    }
}

fn nanoseconds_in(unit: &str) -> Option<f64> {
    match unit {
        "ns" => Some(1.0),
        "us" | "\u{b5}s" | "\u{3bc}s" => Some(1e3),
        "ms" => Some(1e6),
        "s" => Some(1e9),
        "m" => Some(60e9),
        "h" => Some(3600e9),
        _ => None,
    }
}
