//! Requests that are encoded before anything is measured.

use std::sync::OnceLock;

use bytes::Bytes;
use prost::Message;
use spanferry_integration_tests::audit::{SpanSet, spans_mut};
use spanferry_integration_tests::generator::Generator;
use spanferry_integration_tests::{Request, corpus};

/// The size of an OpenTelemetry SDK's batch.
const GENERATED_SPANS_PER_REQUEST: usize = 512;

pub struct Workload {
    name: String,
    pub requests: Vec<Bytes>,
    /// Per request.
    pub span_counts: Vec<usize>,
    expected: OnceLock<SpanSet>,
}

impl Workload {
    fn new(name: String, requests: impl Iterator<Item = Request>) -> Self {
        let encode = |mut request: Request| (Bytes::from(request.encode_to_vec()), spans_mut(&mut request).count());
        let (requests, span_counts) = requests.map(encode).unzip();
        Self { name, requests, span_counts, expected: OnceLock::new() }
    }

    /// The capture, looped with fresh IDs to at least `spans`, or generated traces without it.
    pub fn main(spans: usize) -> Self {
        let Some(capture) = corpus::capture() else { return Self::generated(spans, 4) };
        let mut originals: Vec<Request> = capture.into_iter().map(|bytes| Request::decode(bytes).unwrap()).collect();
        let loops = spans.div_ceil(originals.iter_mut().map(|request| spans_mut(request).count()).sum());
        let mut rng = fastrand::Rng::with_seed(1);
        let masks = std::iter::repeat_with(|| rng.u128(..).to_be_bytes()).take(loops);
        Self::new(
            "the capture".into(),
            masks.flat_map(|mask| originals.iter().map(move |request| with_fresh_ids(request, mask))),
        )
    }

    pub fn generated(spans: usize, spans_per_trace: usize) -> Self {
        let mut generator = Generator::new(1, spans_per_trace);
        let requests =
            (0..spans.div_ceil(GENERATED_SPANS_PER_REQUEST)).map(|_| generator.request(GENERATED_SPANS_PER_REQUEST));
        Self::new(format!("generated traces of {spans_per_trace}"), requests)
    }

    /// The first requests, with at least `spans` spans if there are that many.
    pub fn head(&self, spans: usize) -> Self {
        let mut total = 0;
        let span_counts: Vec<usize> = self
            .span_counts
            .iter()
            .copied()
            .take_while(|count| {
                total += count;
                total - count < spans
            })
            .collect();
        Self {
            name: self.name.clone(),
            requests: self.requests[..span_counts.len()].into(),
            span_counts,
            expected: OnceLock::new(),
        }
    }

    pub fn spans(&self) -> usize {
        self.span_counts.iter().sum()
    }

    pub fn expected(&self) -> &SpanSet {
        self.expected.get_or_init(|| decode(&self.requests))
    }

    pub fn describe(&self) -> String {
        let (spans, bytes) = (self.spans(), self.requests.iter().map(Bytes::len).sum::<usize>());
        format!("{}, {spans} spans of {} bytes in {} requests", self.name, bytes / spans, self.requests.len())
    }
}

/// One mask for a whole loop keeps traces and parents together.
fn with_fresh_ids(request: &Request, mask: [u8; 16]) -> Request {
    let mut request = request.clone();
    for span in spans_mut(&mut request) {
        for id in [&mut span.trace_id, &mut span.span_id, &mut span.parent_span_id] {
            id.iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
        }
    }
    request
}

/// Undoes gzip, which the Collector uses by default.
pub fn plain(body: &Bytes) -> Bytes {
    if !body.starts_with(&[0x1f, 0x8b]) {
        return body.clone();
    }
    let mut plain = Vec::new();
    std::io::Read::read_to_end(&mut flate2::bufread::GzDecoder::new(&**body), &mut plain).unwrap();
    plain.into()
}

/// Decodes on two threads, since it takes longer than the runs that it checks.
pub fn decode(bodies: &[Bytes]) -> SpanSet {
    let half = |bodies: &[Bytes]| {
        let mut spans = SpanSet::default();
        bodies.iter().for_each(|body| spans.add_encoded(&plain(body)));
        spans
    };
    let (first, second) = bodies.split_at(bodies.len() / 2);
    std::thread::scope(|scope| {
        let other = scope.spawn(|| half(second));
        let mut spans = half(first);
        spans.extend(&other.join().unwrap());
        spans
    })
}
