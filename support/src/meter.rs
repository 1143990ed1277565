use metrics::{Counter, Gauge, Histogram, Label, counter, gauge, histogram};
use spanferry_schema::Signal;

/// Names and labels the metrics of one signal.
///
/// The plain names describe only traces, so that no sum over one of them counts anything else. Logs and metrics share
/// a second name for each, and are told apart by the label `signal`.
#[derive(Debug, Clone, Default)]
pub struct Meter {
    signal: Signal,
    labels: Vec<Label>,
}

impl Meter {
    /// A meter whose series all have these labels.
    pub fn new(signal: Signal, labels: &[(&'static str, String)]) -> Self {
        let own = (signal != Signal::Traces).then(|| Label::new("signal", signal.name()));
        Self { signal, labels: own.into_iter().chain(labels.iter().map(Label::from)).collect() }
    }

    /// The same with one more label.
    #[must_use]
    pub fn with(&self, name: &'static str, value: impl Into<String>) -> Self {
        let mut meter = self.clone();
        meter.labels.push(Label::new(name, value.into()));
        meter
    }

    /// The signal that it counts.
    pub fn signal(&self) -> Signal {
        self.signal
    }

    /// The name that logs and metrics have for a metric of traces.
    pub fn name_for_other_signals(name: &str) -> String {
        name.replacen("spanferry_", "spanferry_signal_", 1).replace("spans", "items")
    }

    fn name(&self, name: &'static str) -> metrics::SharedString {
        if self.signal == Signal::Traces { name.into() } else { Self::name_for_other_signals(name).into() }
    }

    /// The counter that has this name for traces.
    pub fn counter(&self, name: &'static str) -> Counter {
        counter!(self.name(name), self.labels.clone())
    }

    /// Likewise a gauge.
    pub fn gauge(&self, name: &'static str) -> Gauge {
        gauge!(self.name(name), self.labels.clone())
    }

    /// Likewise a histogram.
    pub fn histogram(&self, name: &'static str) -> Histogram {
        histogram!(self.name(name), self.labels.clone())
    }
}
