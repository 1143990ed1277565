//! Requests that are encoded before anything is measured.

use std::sync::OnceLock;

use bytes::Bytes;
use prost::Message;
use spanferry_integration_tests::audit::{ItemSet, spans_mut};
use spanferry_integration_tests::generator::{Generator, MetricsGenerator, text};
use spanferry_integration_tests::items::Export;
use spanferry_integration_tests::{MetricsRequest, Request, Signal, corpus};

/// The size of an OpenTelemetry SDK's batch.
const GENERATED_ITEMS_PER_REQUEST: usize = 512;
/// The machines that send generated metrics.
const GENERATED_HOSTS: usize = 10;

pub struct Workload {
    name: String,
    pub signal: Signal,
    pub requests: Vec<Bytes>,
    /// Per request.
    pub item_counts: Vec<usize>,
    /// So many requests in a row are of one sender, who waits for each acknowledgement. It is 1 unless order matters.
    pub requests_per_sender: usize,
    expected: OnceLock<ItemSet>,
}

impl Workload {
    fn new<R: Export>(name: String, requests: impl Iterator<Item = R>) -> Self {
        let encode = |request: R| (Bytes::from(request.encode_to_vec()), request.count());
        let (requests, item_counts) = requests.map(encode).unzip();
        Self { name, signal: R::SIGNAL, requests, item_counts, requests_per_sender: 1, expected: OnceLock::new() }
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
            (0..spans.div_ceil(GENERATED_ITEMS_PER_REQUEST)).map(|_| generator.request(GENERATED_ITEMS_PER_REQUEST));
        Self::new(format!("generated traces of {spans_per_trace}"), requests)
    }

    /// Half of them are in traces of four records.
    pub fn logs(records: usize) -> Self {
        let mut generator = Generator::new(1, 4);
        let requests =
            (0..records.div_ceil(GENERATED_ITEMS_PER_REQUEST)).map(|_| generator.logs(GENERATED_ITEMS_PER_REQUEST));
        Self::new("generated logs".into(), requests)
    }

    /// The host metrics, from as many hosts as make at least `points`, or generated metrics without them.
    pub fn metrics(points: usize) -> Self {
        let Some(file) = corpus::host_metrics() else { return Self::generated_metrics(points) };
        let originals = Vec::from_iter(file.into_iter().map(|bytes| MetricsRequest::decode(bytes).unwrap()));
        let hosts = points.div_ceil(originals.iter().map(Export::count).sum());
        let requests = (0..hosts).flat_map(|host| originals.iter().map(move |request| from_host(request, host)));
        Self { requests_per_sender: originals.len(), ..Self::new(format!("the host metrics, {hosts} times"), requests) }
    }

    fn generated_metrics(points: usize) -> Self {
        let resources = 10;
        let requests_per_sender = points.div_ceil(GENERATED_HOSTS * resources * MetricsGenerator::POINTS_PER_RESOURCE);
        let of_host = |_| {
            let mut generator = MetricsGenerator::new(resources);
            (0..requests_per_sender).map(move |_| generator.request())
        };
        Self { requests_per_sender, ..Self::new("generated metrics".into(), (0..GENERATED_HOSTS).flat_map(of_host)) }
    }

    /// The first requests, with at least `items` items if there are that many.
    pub fn head(&self, items: usize) -> Self {
        let mut total = 0;
        let item_counts: Vec<usize> = self
            .item_counts
            .iter()
            .copied()
            .take_while(|count| {
                total += count;
                total - count < items
            })
            .collect();
        Self {
            name: self.name.clone(),
            requests: self.requests[..item_counts.len()].into(),
            item_counts,
            expected: OnceLock::new(),
            ..*self
        }
    }

    pub fn items(&self) -> usize {
        self.item_counts.iter().sum()
    }

    pub fn expected(&self) -> &ItemSet {
        self.expected.get_or_init(|| decode(self.signal, &self.requests))
    }

    pub fn describe(&self) -> String {
        let items = self.items();
        let size = self.requests.iter().map(Bytes::len).sum::<usize>() / items;
        format!("{}, {items} {} of {size} bytes in {} requests", self.name, self.signal.items(), self.requests.len())
    }
}

/// Another host's resources make other series, with other keys.
fn from_host(request: &MetricsRequest, host: usize) -> MetricsRequest {
    let mut request = request.clone();
    for part in &mut request.resource_metrics {
        part.resource.get_or_insert_default().attributes.push(text("host.id", format!("host-{host}")));
    }
    request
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
pub fn decode(signal: Signal, bodies: &[Bytes]) -> ItemSet {
    let half = |bodies: &[Bytes]| {
        let mut items = ItemSet::default();
        bodies.iter().for_each(|body| items.add_encoded_as(signal, &plain(body)));
        items
    };
    let (first, second) = bodies.split_at(bodies.len() / 2);
    std::thread::scope(|scope| {
        let other = scope.spawn(|| half(second));
        let mut items = half(first);
        items.extend(&other.join().unwrap());
        items
    })
}
