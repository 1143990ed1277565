//! The parameters of `/api/v3`. Jaeger has renamed them from snake case to camel case, and takes both.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use spanferry_schema::TraceId;
use spanferry_store::Query;

use super::{DEFAULT_LIMIT, values};
use crate::queries::{Failure, Parameters};

/// Ignoring one of these would answer with other traces than were asked for.
const UNSUPPORTED: [&str; 2] = ["query.filter", "query.pagination"];

type Parser<T> = fn(&str) -> Result<T, &'static str>;

fn malformed(name: &str, expected: &str) -> Failure {
    Failure::invalid(format!("malformed parameter {name}: it must be {expected}"))
}

/// The value of the first of `names` that is given.
fn optional<T>(parameters: &Parameters, names: &[&str], parser: Parser<T>) -> Result<Option<T>, Failure> {
    let given = names.iter().find_map(|name| Some((name, parameters.first(name)?)));
    given.map(|(name, text)| parser(text).map_err(|expected| malformed(name, expected))).transpose()
}

fn text(text: &str) -> Result<String, &'static str> {
    Ok(text.into())
}

fn time(text: &str) -> Result<SystemTime, &'static str> {
    let time = text.parse::<jiff::Timestamp>().map_err(|_| "a time such as 2026-03-01T09:00:00Z")?;
    let nanos = time.as_nanosecond().max(0).try_into().unwrap_or(u64::MAX);
    Ok(UNIX_EPOCH + Duration::from_nanos(nanos))
}

fn depth(text: &str) -> Result<i64, &'static str> {
    text.parse().map_err(|_| "a whole number")
}

/// Only checked, since spans are never adjusted.
fn switch(text: &str) -> Result<(), &'static str> {
    let spellings = ["1", "t", "true", "0", "f", "false"];
    spellings.contains(&text.to_lowercase().as_str()).then_some(()).ok_or("true or false")
}

/// The period is only a hint at where to look, which the store does not need.
pub fn trace_id(parameters: &Parameters) -> Result<TraceId, Failure> {
    let id = values::trace_id(&parameters.path).map_err(|expected| malformed("trace_id", expected))?;
    optional(parameters, &["startTime", "start_time"], time)?;
    optional(parameters, &["endTime", "end_time"], time)?;
    optional(parameters, &["rawTraces", "raw_traces"], switch)?;
    Ok(id)
}

pub fn query(parameters: &Parameters) -> Result<Query, Failure> {
    let is_given =
        |start: &&&str| parameters.pairs.iter().any(|(key, value)| key.starts_with(*start) && !value.is_empty());
    if let Some(name) = UNSUPPORTED.iter().find(is_given) {
        return Err(Failure::invalid(format!("{name} is not supported; use the other parameters of a search")));
    }
    let mut query = Query::default();
    query.service = optional(parameters, &["query.serviceName", "query.service_name"], text)?;
    query.operation = optional(parameters, &["query.operationName", "query.operation_name"], text)?;
    query.tags = optional(parameters, &["query.attributes"], values::tags)?.unwrap_or_default();
    query.since = optional(parameters, &["query.startTimeMin", "query.start_time_min"], time)?;
    query.until = optional(parameters, &["query.startTimeMax", "query.start_time_max"], time)?;
    if query.since.is_none() || query.until.is_none() {
        return Err(Failure::invalid("query.start_time_min and query.start_time_max are required"));
    }
    let limit = optional(parameters, &["query.searchDepth", "query.search_depth", "query.num_traces"], depth)?;
    let limit = limit.and_then(|limit| usize::try_from(limit).ok());
    query.limit = Some(limit.filter(|limit| *limit > 0).unwrap_or(DEFAULT_LIMIT));
    query.min_duration = optional(parameters, &["query.durationMin", "query.duration_min"], values::duration)?;
    let max_duration = optional(parameters, &["query.durationMax", "query.duration_max"], values::duration)?;
    // To Jaeger, zero means that there is no limit.
    query.max_duration = max_duration.filter(|duration| !duration.is_zero());
    optional(parameters, &["query.rawTraces", "query.raw_traces"], switch)?;
    Ok(query)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn search(pairs: &[(&str, &str)]) -> Result<Query, Failure> {
        let period = [("query.startTimeMin", "1970-01-01T00:00:00Z"), ("query.startTimeMax", "2100-01-01T00:00:00Z")];
        let pairs = pairs.iter().chain(&period).map(|&(name, value)| (name.into(), value.into())).collect();
        query(&Parameters { path: String::new(), pairs })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..Default::default() })]

        #[test]
        fn times_and_durations_are_read_to_the_nanosecond(nanos in 1..u64::MAX) {
            let duration = Duration::from_nanos(nanos);
            let time = humantime::format_rfc3339_nanos(UNIX_EPOCH + duration).to_string();
            let query = search(&[("query.startTimeMin", &time), ("query.duration_max", &format!("{nanos}ns"))]).unwrap();
            prop_assert_eq!((query.since, query.max_duration), (Some(UNIX_EPOCH + duration), Some(duration)));
        }

        #[test]
        fn a_value_is_taken_or_its_parameter_is_named(
            name in "query\\.(startTimeMax|searchDepth|durationMin|attributes|rawTraces)",
            value in "[-+.:{}\"0-9TZhmsµ]{1,30}|-?[0-9]{4,6}-12-31T23:59:[56]0(Z|[-+]2[0-9]:59)",
        ) {
            if let Err(failure) = search(&[(&name, &value)]) {
                let expected = format!("malformed parameter {name}: ");
                prop_assert!(failure.to_string().starts_with(&expected));
            }
        }
    }
}
