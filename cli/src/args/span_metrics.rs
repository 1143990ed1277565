use anyhow::ensure;
use clap::{Args, value_parser};
use spanferry_gateway::SpanMetrics;

use super::{ServiceArgs, switch};

#[derive(Args)]
#[command(next_help_heading = "Span metrics")]
pub struct SpanMetricsArgs {
    /// Count calls, errors and durations by service and operation before any sampling, for Jaeger's Monitor tab
    #[arg(long, value_parser = switch())]
    span_metrics: bool,
    /// The most combinations of service, operation, kind and status; further ones are counted together
    #[arg(long, value_name = "N", default_value = "2000", value_parser = value_parser!(u32).range(1..))]
    span_metrics_max_series: u32,
}

impl SpanMetricsArgs {
    /// `None` unless they are asked for.
    pub fn create(&self, service: &ServiceArgs) -> anyhow::Result<Option<SpanMetrics>> {
        ensure!(
            !self.span_metrics || service.admin != "off",
            "--span-metrics are served on the admin address, which is off; give --admin an address"
        );
        Ok(self.span_metrics.then(|| SpanMetrics::new(self.span_metrics_max_series as usize)))
    }
}
