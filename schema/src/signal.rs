use std::fmt;
use std::ops::{Index, IndexMut};

/// A kind of telemetry. What a batch of it holds is called an *item*: a span, a log record or a data point.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Signal {
    #[default]
    Traces,
    Logs,
    Metrics,
}

impl Signal {
    /// Every signal.
    pub const ALL: &[Self] = &[Self::Traces, Self::Logs, Self::Metrics];

    /// Such as `traces`.
    pub fn name(self) -> &'static str {
        self.pick(["traces", "logs", "metrics"])
    }

    /// The signal of this [name](Signal::name), in either case.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|signal| signal.name().eq_ignore_ascii_case(name))
    }

    /// What one item is called, such as `span`.
    pub fn item(self) -> &'static str {
        self.pick(["span", "log record", "data point"])
    }

    /// What several are called.
    pub fn items(self) -> &'static str {
        self.pick(["spans", "log records", "data points"])
    }

    /// The topic that the OpenTelemetry Collector uses for it.
    pub fn default_topic(self) -> &'static str {
        self.pick(["otlp_spans", "otlp_logs", "otlp_metrics"])
    }

    /// Its path in OTLP over HTTP.
    pub fn http_path(self) -> &'static str {
        self.pick(["/v1/traces", "/v1/logs", "/v1/metrics"])
    }

    /// Its method in OTLP over gRPC.
    pub fn grpc_path(self) -> &'static str {
        self.pick([
            crate::grpc::EXPORT_PATH,
            "/opentelemetry.proto.collector.logs.v1.LogsService/Export",
            "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export",
        ])
    }

    /// Whether its items must reach the backend in the order in which they were acknowledged.
    pub fn is_ordered(self) -> bool {
        self == Self::Metrics
    }

    pub(crate) fn pick<T: Copy>(self, choices: [T; 3]) -> T {
        choices[self as usize]
    }
}

impl fmt::Display for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// One value for each signal.
#[derive(Debug, Clone, Default)]
pub struct PerSignal<T>([T; 3]);

impl<T> PerSignal<T> {
    /// Makes each value.
    pub fn new(mut make: impl FnMut(Signal) -> T) -> Self {
        Self(std::array::from_fn(|index| make(Signal::ALL[index])))
    }

    /// Each value with its signal.
    pub fn iter(&self) -> impl Iterator<Item = (Signal, &T)> {
        Signal::ALL.iter().copied().zip(&self.0)
    }
}

impl<T> Index<Signal> for PerSignal<T> {
    type Output = T;

    fn index(&self, signal: Signal) -> &T {
        &self.0[signal as usize]
    }
}

impl<T> IndexMut<Signal> for PerSignal<T> {
    fn index_mut(&mut self, signal: Signal) -> &mut T {
        &mut self.0[signal as usize]
    }
}
