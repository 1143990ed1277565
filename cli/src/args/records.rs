use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use spanferry_consumer::RecordSettings;
use spanferry_schema::{Encoding, Forwarded, Signal};

#[derive(Args)]
#[command(next_help_heading = "Records")]
pub struct RecordArgs {
    /// The topics' encoding; `auto` writes otlp_proto and detects what it reads, and `run` always detects. For logs
    /// and metrics, any but OTLP's means `auto`
    #[arg(long, value_name = "NAME", default_value = "auto", ignore_case = true, value_parser = choice(|encoding| encoding != Encoding::JaegerThrift))]
    pub encoding: Choice,
    /// A request header, such as X-Scope-OrgID, that travels with its spans to the backend; repeat it
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = |name: &str| Forwarded::check_name(name.trim()))]
    pub forward_header: Vec<String>,
}

/// An encoding, or `None` for `auto`.
#[derive(Clone, Copy)]
pub struct Choice(pub Option<Encoding>);

pub fn choice(is_offered: fn(Encoding) -> bool) -> impl TypedValueParser<Value = Choice> {
    let names = Encoding::ALL.iter().filter(|&&encoding| is_offered(encoding)).map(|encoding| encoding.name());
    PossibleValuesParser::new(["auto"].into_iter().chain(names)).map(|name| Choice(Encoding::from_name(&name)))
}

impl RecordArgs {
    pub fn encoding_for(&self, signal: Signal) -> Option<Encoding> {
        self.encoding.0.filter(|encoding| encoding.carries(signal))
    }

    pub fn reading(&self, signal: Signal) -> RecordSettings {
        let mut settings = RecordSettings::default();
        settings.encoding = self.encoding_for(signal);
        settings.forward_headers = self.forward_header.clone();
        settings
    }
}
