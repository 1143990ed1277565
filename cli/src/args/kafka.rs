use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::builder::NonEmptyStringValueParser;
use clap::{Args, ValueEnum};
use spanferry_buffer::Secret;
use spanferry_buffer::kafka::KafkaSettings;

use super::{secret, switch, values};

#[derive(Args)]
#[command(next_help_heading = "Kafka")]
pub struct KafkaArgs {
    /// Bootstrap brokers, separated by commas
    #[arg(long, value_name = "HOST:PORT", required = true, value_delimiter = ',', value_parser = values::broker)]
    brokers: Vec<String>,
    /// The topic that buffers the spans
    #[arg(long, value_name = "NAME", default_value = "otlp_spans")]
    pub topic: String,
    /// A librdkafka setting; repeat it, or give one per line. Those that would void the guarantee are refused
    #[arg(short = 'X', long, value_name = "KEY=VALUE", value_delimiter = '\n')]
    kafka_option: Vec<String>,

    /// Use TLS; giving a certificate implies it
    #[arg(long, value_parser = switch())]
    kafka_tls: bool,
    /// Trust this authority (PEM) instead of the system's
    #[arg(long, value_name = "FILE")]
    kafka_ca: Option<PathBuf>,
    /// The client certificate (PEM), for mutual TLS
    #[arg(long, value_name = "FILE")]
    kafka_cert: Option<PathBuf>,
    /// Its key (PEM)
    #[arg(long, value_name = "FILE")]
    kafka_key: Option<PathBuf>,
    /// Log in with this SASL mechanism
    #[arg(long, value_name = "MECHANISM", ignore_case = true)]
    kafka_sasl: Option<Mechanism>,
    /// The SASL user, or the OAuth client ID
    #[arg(long, value_name = "NAME")]
    kafka_username: Option<String>,
    /// The SASL password, or the OAuth client secret; prefer the variable or the file to the flag
    #[arg(long, value_name = "SECRET")]
    kafka_password: Option<String>,
    /// A file with that password, read again whenever logging in fails
    #[arg(long, value_name = "FILE")]
    kafka_password_file: Option<PathBuf>,
    /// The token endpoint, for oauthbearer with client credentials
    #[arg(long, value_name = "URL")]
    kafka_oauth_url: Option<String>,
    /// The scope to ask it for
    #[arg(long, value_name = "SCOPE")]
    kafka_oauth_scope: Option<String>,
}

/// The flags of commands that are about one consumer group.
#[derive(Args)]
pub struct GroupArgs {
    #[command(flatten)]
    pub kafka: KafkaArgs,
    /// The consumer group; its members share the partitions, and a new group starts at the oldest record
    #[arg(long, value_name = "NAME", default_value = "spanferry", value_parser = NonEmptyStringValueParser::new())]
    pub group: String,
}

impl GroupArgs {
    pub fn describe(&self) -> String {
        format!("topic {}, group {}", self.kafka.topic, self.group)
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Mechanism {
    Plain,
    #[value(name = "scram-sha-256")]
    ScramSha256,
    #[value(name = "scram-sha-512")]
    ScramSha512,
    Oauthbearer,
}

impl KafkaArgs {
    pub fn is_given(&self) -> bool {
        !self.brokers.is_empty()
    }

    pub fn settings(&self) -> anyhow::Result<KafkaSettings> {
        let mut settings = self.with_sasl(self.with_tls(KafkaSettings::new(self.brokers.join(",")))?)?;
        for option in self.kafka_option.iter().filter(|option| !option.trim().is_empty()) {
            // Not checked by the flag's parser, whose error would repeat the value.
            let (key, value) = option.split_once('=').context("-X takes KEY=VALUE")?;
            settings = settings.set(key.trim(), value.trim())?;
        }
        Ok(settings)
    }

    fn with_tls(&self, mut settings: KafkaSettings) -> anyhow::Result<KafkaSettings> {
        values::identity("kafka-", &self.kafka_cert, &self.kafka_key)?;
        for (key, path) in [
            ("ssl.ca.pem", &self.kafka_ca),
            ("ssl.certificate.pem", &self.kafka_cert),
            ("ssl.key.pem", &self.kafka_key),
        ] {
            if let Some(path) = path {
                settings = settings.set_secret(key, Secret::File(path.clone()))?;
            }
        }
        let protocol = match (self.kafka_tls || self.kafka_ca.is_some() || self.kafka_cert.is_some(), self.kafka_sasl) {
            (false, None) => return Ok(settings),
            (true, None) => "ssl",
            (false, Some(_)) => "sasl_plaintext",
            (true, Some(_)) => "sasl_ssl",
        };
        Ok(settings.set("security.protocol", protocol)?)
    }

    fn with_sasl(&self, settings: KafkaSettings) -> anyhow::Result<KafkaSettings> {
        let password = secret("kafka-password", &self.kafka_password, &self.kafka_password_file)?;
        let Some(mechanism) = self.kafka_sasl else {
            ensure!(
                password.is_none() && self.kafka_username.is_none(),
                "name the mechanism for these credentials with --kafka-sasl"
            );
            return Ok(settings);
        };
        let username = self.kafka_username.as_deref().context("--kafka-sasl needs --kafka-username")?;
        let password = password.context("--kafka-sasl needs --kafka-password-file or --kafka-password")?;
        let name = mechanism.to_possible_value().unwrap_or_default().get_name().to_uppercase();
        let settings = settings.set("sasl.mechanism", &name)?;
        if mechanism != Mechanism::Oauthbearer {
            return Ok(settings.set("sasl.username", username)?.set_secret("sasl.password", password)?);
        }
        let url = self.kafka_oauth_url.as_deref().context("oauthbearer needs --kafka-oauth-url")?;
        let mut settings = settings
            .set("sasl.oauthbearer.method", "oidc")
            .context("this build lacks OAuth; install libcurl4-openssl-dev, then build afresh")?
            .set("sasl.oauthbearer.token.endpoint.url", url)?
            .set("sasl.oauthbearer.client.id", username)?
            .set_secret("sasl.oauthbearer.client.secret", password)?;
        if let Some(scope) = &self.kafka_oauth_scope {
            settings = settings.set("sasl.oauthbearer.scope", scope)?;
        }
        Ok(settings)
    }
}
