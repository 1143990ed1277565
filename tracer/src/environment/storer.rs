//! The storer that the variables name.

use std::sync::Arc;

use spanferry_schema::Storer;

use super::Environment;
use crate::{Error, storers};

impl Environment {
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
    pub(super) fn otlp_settings(&self) -> storers::OtlpSettings {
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
        let headers = self.parse(&name("HEADERS"), "a list such as a=1,b=2", super::pairs).unwrap_or_default();
        settings.headers = headers.into_iter().map(|(key, value)| (key, storers::Secret::Value(value))).collect();
        settings.timeout = self.time(&name("TIMEOUT")).unwrap_or(std::time::Duration::from_secs(10));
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
    use crate::environment::tests::environment;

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
