//! The standard `OTEL_*` variables. As their specification asks, an invalid value is reported and ignored.

mod storer;

use std::cell::RefCell;
use std::collections::HashMap;
use std::str::FromStr;
use std::time::Duration;

use opentelemetry::KeyValue;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::resource::TelemetryResourceDetector;
use percent_encoding::percent_decode_str;
use spanferry_schema::tags::SERVICE_NAME;

use crate::propagation::Format;
use crate::{Error, QueueSettings, Sampler};

const SAMPLER_ARG: &str = "OTEL_TRACES_SAMPLER_ARG";

pub struct Environment {
    variables: HashMap<String, String>,
    warnings: RefCell<Vec<String>>,
}

/// A list such as `a=1,b=x%20y`.
fn pairs(list: &str) -> Option<Vec<(String, String)>> {
    let decode = |text: &str| percent_decode_str(text.trim()).decode_utf8_lossy().into_owned();
    let pair = |item: &str| item.split_once('=').map(|(key, value)| (decode(key), decode(value)));
    list.split(',').filter(|item| !item.trim().is_empty()).map(pair).collect()
}

fn ratio(text: &str) -> Option<f64> {
    text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio))
}

fn positive<T: FromStr + Default + PartialOrd>(text: &str) -> Option<T> {
    text.parse().ok().filter(|number| *number > T::default())
}

fn millis(text: &str) -> Option<Duration> {
    positive(text).filter(|&millis| millis <= 86_400_000).map(Duration::from_millis)
}

impl Environment {
    pub fn of_process() -> Self {
        Self::new(std::env::vars_os().map(|(name, value)| (name.display().to_string(), value.display().to_string())))
    }

    fn new(variables: impl Iterator<Item = (String, String)>) -> Self {
        let is_ours = |name: &str| ["OTEL_", "SPANFERRY_", "KAFKA_"].iter().any(|prefix| name.starts_with(prefix));
        Self { variables: variables.filter(|(name, _)| is_ours(name)).collect(), warnings: RefCell::default() }
    }

    pub fn warnings(&self) -> Vec<String> {
        self.warnings.take()
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.variables.get(name).map(|value| value.trim()).filter(|value| !value.is_empty())
    }

    /// The warning leaves the value out, since it may be a secret.
    fn parse<T>(&self, name: &str, expected: &str, parse: impl FnOnce(&str) -> Option<T>) -> Option<T> {
        let parsed = parse(self.get(name)?);
        if parsed.is_none() {
            self.warnings.borrow_mut().push(format!("ignored {name}, which must be {expected}"));
        }
        parsed
    }

    fn choice(&self, name: &str, choices: &[&'static str]) -> Option<&'static str> {
        let find = |value: &str| choices.iter().copied().find(|choice| choice.eq_ignore_ascii_case(value));
        self.parse(name, &format!("one of {}", choices.join(", ")), find)
    }

    fn time(&self, name: &str) -> Option<Duration> {
        self.parse(name, "milliseconds, up to a day", millis)
    }

    pub fn is_disabled(&self) -> bool {
        self.choice("OTEL_SDK_DISABLED", &["true", "false"]) == Some("true")
    }

    pub fn queue(&self) -> QueueSettings {
        let (size, default) = (|name| self.parse(name, "a number above 0", positive), QueueSettings::default());
        QueueSettings {
            spans: size("OTEL_BSP_MAX_QUEUE_SIZE").unwrap_or(default.spans),
            batch_spans: size("OTEL_BSP_MAX_EXPORT_BATCH_SIZE").unwrap_or(default.batch_spans),
            flush_interval: self.time("OTEL_BSP_SCHEDULE_DELAY").unwrap_or(default.flush_interval),
            store_timeout: self.time("OTEL_BSP_EXPORT_TIMEOUT").unwrap_or(default.store_timeout),
            ..default
        }
    }

    /// The service's name, and its resource. The SDK's own detector does not decode values.
    pub fn resource(&self, service: String, attributes: Vec<KeyValue>) -> (String, Resource) {
        let listed = self.parse("OTEL_RESOURCE_ATTRIBUTES", "a list such as a=1,b=2", pairs).unwrap_or_default();
        let named = listed.iter().rfind(|(key, _)| key == SERVICE_NAME).map(|(_, name)| &**name);
        let service = self.get("OTEL_SERVICE_NAME").or(named).map_or(service, String::from);
        let resource = Resource::builder_empty()
            .with_detector(Box::new(TelemetryResourceDetector))
            .with_attributes(listed.into_iter().map(|(key, value)| KeyValue::new(key, value)))
            .with_attributes(attributes)
            .with_service_name(service.clone());
        (service, resource.build())
    }

    pub fn formats(&self) -> Vec<Format> {
        let list = |list: &str| {
            let names = list.split(',').map(str::trim).filter(|name| !name.is_empty());
            let (known, unknown): (Vec<_>, Vec<_>) =
                names.filter(|name| !name.eq_ignore_ascii_case("none")).map(Format::from_str).partition(Result::is_ok);
            let complaints = unknown.iter().filter_map(|error| error.as_ref().err());
            self.warnings
                .borrow_mut()
                .extend(complaints.map(|error| format!("in OTEL_PROPAGATORS, ignored an {error}")));
            (unknown.is_empty() || !known.is_empty()).then(|| known.into_iter().flatten().collect())
        };
        self.get("OTEL_PROPAGATORS").and_then(list).unwrap_or_else(|| Format::DEFAULT.into())
    }

    pub fn sampler(&self, service: &str) -> Sampler {
        let choices = [
            "parentbased_always_on",
            "parentbased_always_off",
            "parentbased_traceidratio",
            "parentbased_jaeger_remote",
            "always_on",
            "always_off",
            "traceidratio",
            "jaeger_remote",
        ];
        let name = self.choice("OTEL_TRACES_SAMPLER", &choices).unwrap_or(choices[0]);
        let sampler = match name.trim_start_matches("parentbased_") {
            "always_on" => Sampler::always(),
            "always_off" => Sampler::never(),
            "traceidratio" => Sampler::probability(self.parse(SAMPLER_ARG, "between 0 and 1", ratio).unwrap_or(1.0)),
            _ => self.remote_sampler(service).unwrap_or_else(|error| {
                self.warnings.borrow_mut().push(format!("ignored OTEL_TRACES_SAMPLER: {error}"));
                Sampler::always()
            }),
        };
        if name.starts_with("parentbased_") { sampler } else { sampler.overruling_callers() }
    }

    #[cfg(feature = "remote-sampler")]
    fn remote_sampler(&self, service: &str) -> Result<Sampler, Error> {
        let default = || crate::RemoteSettings::new("http://127.0.0.1:5778", service);
        let read = |list: &str| {
            pairs(list)?.into_iter().try_fold(default(), |mut settings, (key, value)| {
                match &*key {
                    "endpoint" => settings.url = value,
                    "pollingIntervalMs" => settings.interval = millis(&value)?,
                    "initialSamplingRate" => settings.initial_probability = ratio(&value)?,
                    _ => return None,
                }
                Some(settings)
            })
        };
        let expected = "a list of endpoint, pollingIntervalMs and initialSamplingRate, each with `=` and its value";
        Sampler::remote(self.parse(SAMPLER_ARG, expected, read).unwrap_or_else(default))
    }

    #[cfg(not(feature = "remote-sampler"))]
    fn remote_sampler(&self, _: &str) -> Result<Sampler, Error> {
        Err(Error::setting("sampler", "it needs the cargo feature `remote-sampler`"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    pub fn environment(variables: &[(&str, &str)]) -> Environment {
        Environment::new(variables.iter().map(|&(name, value)| (format!("OTEL_{name}"), value.into())))
    }

    #[test]
    fn an_invalid_value_is_reported_without_being_repeated_and_costs_no_other() {
        let environment = environment(&[
            ("BSP_MAX_QUEUE_SIZE", "0"),
            ("BSP_SCHEDULE_DELAY", " 50 "),
            ("BSP_EXPORT_TIMEOUT", ""),
            ("PROPAGATORS", "B3, xray,,baggage"),
            ("EXPORTER_OTLP_HEADERS", "Bearer hunter2"),
        ]);
        let expected = QueueSettings { flush_interval: Duration::from_millis(50), ..QueueSettings::default() };
        assert_eq!((environment.queue(), environment.formats()), (expected, vec![Format::B3, Format::Baggage]));
        assert!(environment.otlp_settings().headers.is_empty());
        let warnings = environment.warnings();
        assert_eq!(warnings.len(), 3, "{warnings:?}");
        assert!(warnings[1].contains("xray") && warnings[2].contains("HEADERS") && !warnings[2].contains("hunter2"));
    }

    #[test]
    fn none_turns_propagation_off_and_a_typing_error_does_not() {
        assert_eq!(environment(&[("PROPAGATORS", "none")]).formats(), []);
        assert_eq!(environment(&[("PROPAGATORS", "tracecontxt")]).formats(), Format::DEFAULT);
    }
}
