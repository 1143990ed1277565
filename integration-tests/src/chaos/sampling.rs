//! A chaos run with tail sampling, whose kept spans must be those that a calm consumer keeps of the same topic.

use std::time::{Duration, Instant};

use opentelemetry_proto::tonic::trace::v1::ResourceSpans;
use rdkafka::Offset;

use crate::audit::ItemSet;
use crate::backend::Backend;
use crate::pipeline::{Node, Pipeline};
use crate::{Request, eventually};

/// Pieces come up to twice as late as the wait, and can turn a decision either way.
pub const FILE: &str = "
decision_wait: 2s
policies:
  - {name: errors, type: status_code, status_code: {status_codes: [ERROR]}}
  - {name: a-third, type: probabilistic, probabilistic: {sampling_percentage: 33}}
  - name: stock
    type: drop
    drop:
      drop_sub_policy:
        - {name: route, type: string_attribute, string_attribute: {key: service.name, values: [inventory]}}
        - {name: small, type: span_count, span_count: {min_spans: 1, max_spans: 3}}
";
const LONGEST_DELAY_MILLIS: u64 = 4000;

/// One sender's spans that are held back, so that traces arrive in pieces.
#[derive(Default)]
pub struct Delays(Vec<(Instant, ResourceSpans)>);

impl Delays {
    /// Holds back all services but the first, and adds those whose time has come.
    pub fn apply(&mut self, request: &mut Request) {
        let now = Instant::now();
        let delay = |spans| (now + Duration::from_millis(fastrand::u64(..LONGEST_DELAY_MILLIS)), spans);
        self.0.extend(request.resource_spans.drain(1..).map(delay));
        request.resource_spans.extend(self.0.extract_if(.., |(due, _)| *due <= now).map(|(_, spans)| spans));
    }
}

/// A consumer in a group of its own, to which nothing is done.
pub struct CalmRun<'a> {
    pipeline: &'a Pipeline,
    group: String,
    backend: Backend,
    _consumer: Node,
}

impl<'a> CalmRun<'a> {
    pub fn start(pipeline: &'a Pipeline) -> Self {
        let backend = Backend::start();
        let group = format!("{}-calm", pipeline.group());
        let file = pipeline.write_file("calm.yaml", FILE);
        let flags = ["--group", &group, "--signals", "traces", "--tail-sampling", &file];
        Self { _consumer: pipeline.consumer(&backend.url(), &flags), pipeline, group, backend }
    }

    pub fn kept(self) -> ItemSet {
        let topic = &self.pipeline.topic;
        eventually("the calm run has ended", || topic.committed(&self.group) == topic.watermarks(Offset::End));
        self.backend.received().clone()
    }
}
