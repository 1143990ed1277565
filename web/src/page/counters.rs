use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use spanferry_schema::Signal;

use super::Figure;
use crate::format::count;

const RATE_WINDOW: Duration = Duration::from_secs(6);

/// By name and reason.
type Values = BTreeMap<(String, String), f64>;

/// One signal's recent counters, read back from the metrics text, so that the page shows what Prometheus sees.
/// They are asked for by the names that traces have.
pub struct Counters {
    signal: Signal,
    readings: VecDeque<(Instant, Values)>,
}

impl Counters {
    pub fn new(signal: Signal) -> Self {
        Self { signal, readings: VecDeque::new() }
    }

    /// What the signal's items are called.
    pub fn items(&self) -> &'static str {
        self.signal.items()
    }

    pub fn update(&mut self, metrics: &str) {
        let own_label = format!("signal=\"{}\"", self.signal);
        let parse = |line: &str| {
            let line = match self.signal {
                Signal::Traces => line.strip_prefix("spanferry_")?,
                _ => line.strip_prefix("spanferry_signal_").filter(|line| line.contains(&own_label))?,
            };
            let (series, value) = line.rsplit_once(' ')?;
            let (name, labels) = series.split_once('{').unwrap_or((series, ""));
            let reason =
                labels.rsplit_once("reason=\"").and_then(|(_, rest)| rest.split('"').next()).unwrap_or_default();
            Some(((name.replace("items", "spans"), reason.to_owned()), value.parse::<f64>().ok()?))
        };
        let mut values = Values::new();
        metrics.lines().filter_map(parse).for_each(|(series, value)| *values.entry(series).or_default() += value);
        // However often the page is loaded, one reading a second is kept.
        if self.readings.iter().nth_back(1).is_some_and(|(at, _)| at.elapsed() < Duration::from_secs(1)) {
            self.readings.pop_back();
        }
        self.readings.retain(|(at, _)| at.elapsed() < RATE_WINDOW);
        self.readings.push_back((Instant::now(), values));
    }

    pub fn total(&self, name: &str) -> f64 {
        self.readings.back().map_or(0.0, |(_, values)| sum(values, name))
    }

    /// The total, with its recent rate.
    pub fn figure(&self, label: &'static str, name: &str) -> Figure {
        let total = self.total(name);
        let rate = self
            .readings
            .front()
            .map_or(0.0, |(at, values)| (total - sum(values, name)) / at.elapsed().as_secs_f64().max(1.0));
        Figure::new(label, count(total), format!("{}, now {} a second", self.items(), count(rate)))
    }

    /// A header, and a row for each reason that has occurred, with a column for each metric.
    pub fn by_reason(&self, columns: &[(&str, &str)]) -> Vec<Vec<String>> {
        let header = ["Reason"].into_iter().chain(columns.iter().map(|(_, title)| *title)).map(String::from).collect();
        let Some((_, values)) = self.readings.back() else { return vec![header] };
        let row = |reason: &String| {
            let cell = |(name, _): &(&str, _)| {
                count(values.get(&((*name).to_owned(), reason.clone())).copied().unwrap_or(0.0))
            };
            [reason.clone()].into_iter().chain(columns.iter().map(cell)).collect()
        };
        let occurred = values.iter().filter(|((name, _), value)| name == columns[0].0 && **value > 0.0);
        [header].into_iter().chain(occurred.map(|((_, reason), _)| row(reason))).collect()
    }
}

fn sum(values: &Values, name: &str) -> f64 {
    values.iter().filter(|((other, _), _)| other == name).map(|(_, value)| value).sum()
}
