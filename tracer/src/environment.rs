//! The standard `OTEL_*` variables. As their specification asks, an invalid value is reported and ignored.

use std::cell::RefCell;
use std::collections::HashMap;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use opentelemetry::KeyValue;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::resource::TelemetryResourceDetector;
use percent_encoding::percent_decode_str;
use spanferry_schema::Storer;

use crate::propagation::Format;
use crate::{Error, QueueSettings, Sampler, storers};

const SERVICE_NAME: &str = "service.name";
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

    pub fn storer(&self) -> Result<Arc<dyn Storer>, Error> {
        // A service may well have KAFKA_BROKERS for its own records, so that counts only after OTLP's variables.
        let names_otlp =
            ["ENDPOINT", "TRACES_ENDPOINT"].iter().any(|end| self.get(&format!("OTEL_EXPORTER_OTLP_{end}")).is_some());
        let brokers = self.get("SPANFERRY_BROKERS").or(self.get("KAFKA_BROKERS").filter(|_| !names_otlp));
        match (self.choice("OTEL_TRACES_EXPORTER", &["otlp", "console", "none"]), brokers) {
            (Some("none"), _) => Ok(Arc::new(storers::Null)),
            (Some("console"), _) => Ok(Arc::new(storers::Log)),
            (None, Some(brokers)) => self.kafka(brokers),
            _ => self.otlp(),
        }
    }

    #[cfg(feature = "kafka")]
    fn kafka(&self, brokers: &str) -> Result<Arc<dyn Storer>, Error> {
        let mut builder = crate::KafkaStorer::builder(crate::KafkaSettings::new(brokers));
        if let Some(topic) = self.get("SPANFERRY_TOPIC") {
            builder = builder.topic(crate::TopicSpec::new(topic));
        }
        if let Some(folder) = self.get("SPANFERRY_SPOOL_DIR").filter(|folder| *folder != "off") {
            builder = builder.spool(folder, 1 << 30);
        }
        Ok(Arc::new(builder.start().map_err(|error| Error::setting("Kafka variables", error))?))
    }

    #[cfg(not(feature = "kafka"))]
    fn kafka(&self, _: &str) -> Result<Arc<dyn Storer>, Error> {
        Err(Error::setting("storer", "Kafka needs the cargo feature `kafka`"))
    }

    #[cfg(feature = "otlp")]
    fn otlp(&self) -> Result<Arc<dyn Storer>, Error> {
        storers::otlp_with(&self.otlp_settings())
    }

    #[cfg(not(feature = "otlp"))]
    fn otlp(&self) -> Result<Arc<dyn Storer>, Error> {
        match self.variables.keys().any(|name| name.starts_with("OTEL_EXPORTER_OTLP_")) {
            true => Err(Error::setting("storer", "OTLP needs the cargo feature `otlp`")),
            false => Err(Error::NoStorer),
        }
    }

    #[cfg(feature = "otlp")]
    fn otlp_settings(&self) -> storers::OtlpSettings {
        let name = |end: &str| {
            let for_traces = format!("OTEL_EXPORTER_OTLP_TRACES_{end}");
            if self.get(&for_traces).is_some() { for_traces } else { format!("OTEL_EXPORTER_OTLP_{end}") }
        };
        let (endpoint, path) = (name("ENDPOINT"), |end| self.get(&name(end)).map(std::path::PathBuf::from));
        let is_grpc = self.choice(&name("PROTOCOL"), &["http/protobuf", "grpc"]) == Some("grpc");
        let is_insecure = self.choice(&name("INSECURE"), &["true", "false"]) == Some("true");
        let mut settings = storers::OtlpSettings::new(match (self.get(&endpoint), is_grpc) {
            (None, false) => "http://127.0.0.1:4318".into(),
            (None, true) => "grpc://127.0.0.1:4317".into(),
            (Some(url), false) if endpoint.contains("TRACES") => url.into(),
            (Some(url), false) => format!("{}/v1/traces", url.trim_end_matches('/')),
            (Some(url), true) if url.contains("://") => {
                url.replacen("http", "grpc", usize::from(url.starts_with("http")))
            }
            (Some(address), true) => format!("grpc{}://{address}", if is_insecure { "" } else { "s" }),
        });
        let headers = self.parse(&name("HEADERS"), "a list such as a=1,b=2", pairs).unwrap_or_default();
        settings.headers = headers.into_iter().map(|(key, value)| (key, storers::Secret::Value(value))).collect();
        settings.timeout = self.time(&name("TIMEOUT")).unwrap_or(Duration::from_secs(10));
        settings.compression = match self.choice(&name("COMPRESSION"), &["gzip", "zstd", "none"]) {
            Some("gzip") => storers::Compression::Gzip,
            Some("zstd") => storers::Compression::Zstd,
            _ => storers::Compression::None,
        };
        settings.ca = path("CERTIFICATE");
        settings.identity = path("CLIENT_CERTIFICATE").zip(path("CLIENT_KEY"));
        if path("CLIENT_CERTIFICATE").xor(path("CLIENT_KEY")).is_some() {
            self.warnings.borrow_mut().push("OTLP's CLIENT_CERTIFICATE and CLIENT_KEY count only together".into());
        }
        settings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn environment(variables: &[(&str, &str)]) -> Environment {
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

    #[test]
    fn the_endpoint_is_read_as_the_specification_says() {
        let url = |variables: &[(&str, &str)]| environment(variables).otlp_settings().url;
        let (general, grpc) = ("EXPORTER_OTLP_ENDPOINT", ("EXPORTER_OTLP_PROTOCOL", "grpc"));
        assert_eq!(url(&[(general, "https://a/otlp/")]), "https://a/otlp/v1/traces");
        assert_eq!(url(&[(general, "https://a"), ("EXPORTER_OTLP_TRACES_ENDPOINT", "http://b/x")]), "http://b/x");
        assert_eq!(url(&[(general, "https://http:4317"), grpc]), "grpcs://http:4317");
        assert_eq!(url(&[(general, "a:4317"), grpc]), "grpcs://a:4317");
        assert_eq!(url(&[(general, "a:4317"), grpc, ("EXPORTER_OTLP_INSECURE", "TRUE")]), "grpc://a:4317");
    }
}
