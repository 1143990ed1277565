//! Parsers for flag values.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use clap::builder::BoolishValueParser;
use spanferry_buffer::Secret;
use tracing_subscriber::filter::LevelFilter;

const TEN_YEARS: Duration = Duration::from_secs(10 * 366 * 24 * 3600);

pub fn duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text.trim()) {
        Ok(duration) if !duration.is_zero() && duration <= TEN_YEARS => Ok(duration),
        _ => Err("expected a duration above zero and up to 10 years, with its unit: 250ms, 30s, 5m, 72h or 7d".into()),
    }
}

/// A time with its zone, an age, or `now`.
pub fn moment(text: &str) -> Result<SystemTime, String> {
    let text = text.trim();
    let since_1970 =
        text.parse::<jiff::Timestamp>().map(|time| Duration::from_millis(time.as_millisecond().max(0) as u64));
    let age =
        if text.eq_ignore_ascii_case("now") { Ok(Duration::ZERO) } else { duration(text.trim_end_matches("ago")) };
    match (since_1970, age) {
        (Ok(since_1970), _) => Ok(SystemTime::UNIX_EPOCH + since_1970),
        (_, Ok(age)) => Ok(SystemTime::now() - age),
        _ => Err("expected a time with its zone, such as 2026-03-01T09:00:00Z, or an age such as 2h".into()),
    }
}

pub fn size(text: &str) -> Result<usize, String> {
    match text.trim().parse::<bytesize::ByteSize>().map(|size| usize::try_from(size.0)) {
        Ok(Ok(bytes @ 1024..=0x1_0000_0000_0000)) => Ok(bytes),
        _ => Err("expected a size of at least 1KiB, such as 512KiB, 64MiB or 2GB".into()),
    }
}

/// `HOST:PORT`, a bare port on loopback, or `off`.
pub fn address(text: &str) -> Result<String, String> {
    match text.trim() {
        off if off.eq_ignore_ascii_case("off") => Ok("off".into()),
        port if port.parse::<u16>().is_ok() => Ok(format!("127.0.0.1:{port}")),
        address if is_host_and_port(address) => Ok(address.into()),
        _ => Err("expected HOST:PORT, such as 127.0.0.1:4318 or 0.0.0.0:4318, or `off`".into()),
    }
}

pub fn broker(text: &str) -> Result<String, String> {
    let text = text.trim();
    let host_and_port = text.split_once("://").map_or(text, |(_, rest)| rest);
    let bare_host = !host_and_port.is_empty() && !host_and_port.contains([':', ' ', '/']);
    if bare_host || is_host_and_port(host_and_port) { Ok(text.into()) } else { Err("expected HOST:PORT".into()) }
}

fn is_host_and_port(text: &str) -> bool {
    text.rsplit_once(':')
        .is_some_and(|(host, port)| !host.is_empty() && !host.contains([' ', '/']) && port.parse::<u16>().is_ok())
}

/// A misspelt level would be taken for a module's name, and silence everything.
pub fn log_filter(text: &str) -> Result<String, String> {
    let valid =
        |directive: &str| directive.rsplit('=').next().is_some_and(|level| level.parse::<LevelFilter>().is_ok());
    if text.split(',').all(valid) { Ok(text.into()) } else { Err("expected error, warn, info, debug or trace".into()) }
}

/// Lets a variable or the file say 1, yes or on as well as true.
pub fn switch() -> BoolishValueParser {
    BoolishValueParser::new()
}

/// A secret from `--FLAG` or from `--FLAG-file`.
pub fn secret(flag: &str, value: &Option<String>, file: &Option<PathBuf>) -> anyhow::Result<Option<Secret>> {
    anyhow::ensure!(value.is_none() || file.is_none(), "give --{flag} or --{flag}-file, not both");
    Ok(value.clone().map(Secret::Value).or(file.clone().map(Secret::File)))
}

/// The values of `--FLAG NAME=VALUE`. They are not checked by the flag's parser, whose error would repeat them.
pub fn headers(flag: &str, values: &[String]) -> anyhow::Result<Vec<(String, Secret)>> {
    let header = |text: &String| {
        let (name, value) = text.split_once(['=', ':']).with_context(|| format!("--{flag} takes NAME=VALUE"))?;
        let value = value.trim();
        let value =
            value.strip_prefix('@').map_or_else(|| Secret::Value(value.into()), |file| Secret::File(file.into()));
        Ok((name.trim().into(), value))
    };
    values.iter().filter(|text| !text.trim().is_empty()).map(header).collect()
}

/// The files of `--PREFIXcert` and `--PREFIXkey`.
pub fn identity(
    prefix: &str,
    certificate: &Option<PathBuf>,
    key: &Option<PathBuf>,
) -> anyhow::Result<Option<(PathBuf, PathBuf)>> {
    anyhow::ensure!(certificate.is_some() == key.is_some(), "--{prefix}cert and --{prefix}key go together");
    Ok(certificate.clone().zip(key.clone()))
}

pub fn ratio(text: &str) -> Result<f64, &'static str> {
    text.trim()
        .parse()
        .ok()
        .filter(|ratio| (0.0..=1.0).contains(ratio))
        .ok_or("expected a number from 0 to 1, such as 0.25")
}
