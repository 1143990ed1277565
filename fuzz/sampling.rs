//! Any bytes as a file of sampling policies, and as a request under the example's policies.

use std::sync::{Arc, LazyLock};

use spanferry_sampling::{Policies, Summarizer, write_thresholds};
use spanferry_schema::Batch;

pub const FILE: &[u8] = include_bytes!("../deploy/tail-sampling.yaml");

static POLICIES: LazyLock<Arc<Policies>> = LazyLock::new(|| Arc::new(Policies::parse(FILE).unwrap().with_thresholds()));

pub fn fuzz(data: &[u8]) {
    if let Ok(policies) = Policies::parse_with(data, |name| (name.len() % 2 == 0).then(|| format!("[{name}]"))) {
        let sample = Batch::parse_json(include_bytes!("../integration-tests/fixtures/request.json")).unwrap();
        check(&Arc::new(policies), sample.batch.otlp());
    }
    check(&POLICIES, data);
}

/// The summaries count the spans that a batch keeps, and writing thresholds leaves them all valid.
fn check(policies: &Arc<Policies>, request: &[u8]) {
    let mut traces = Vec::new();
    let has_invalid = Summarizer::new(Arc::clone(policies)).summarize(request, &mut traces);
    let parsed = Batch::parse(request.to_vec());
    assert_eq!(has_invalid.ok(), parsed.as_ref().ok().map(|parsed| parsed.refused.is_some()));
    let Ok(parsed) = parsed else { return };
    assert_eq!(traces.iter().map(|(_, summary)| summary.spans()).sum::<u64>(), parsed.batch.len() as u64);

    let mut limits = policies.limits(3);
    let decide = |(trace, mut summary)| policies.decide(trace, &mut summary, &mut limits, 0, &mut Vec::new());
    let threshold = traces.into_iter().map(decide).filter_map(|decision| decision.threshold).max();
    let written = write_thresholds(&parsed.batch, |_| threshold);
    assert_eq!(Batch::parse(written.otlp().clone()).unwrap().batch.len(), parsed.batch.len());
}
