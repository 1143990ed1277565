//! Whether a consumer's memory and time per span depend on the backlog or on the number of partitions.

use std::hash::BuildHasher;

use bytes::Bytes;
use prost::Message;
use spanferry_integration_tests::backend::Backend;

use super::Bench;
use super::contender::Contender::Spanferry;
use super::figures::Figures;
use super::throughput::{CONSUMER_CPU, drain, ingest};
use super::workload::Workload;

/// A request, decoded only as far as each span's bytes.
#[derive(Message)]
struct Request {
    #[prost(message, repeated, tag = "1")]
    resources: Vec<Level>,
}

/// A resource with its scopes, or a scope with its spans.
#[derive(Message)]
struct Level {
    #[prost(bytes = "bytes", tag = "1")]
    own: Bytes,
    #[prost(bytes = "bytes", repeated, tag = "2")]
    children: Vec<Bytes>,
}

pub fn span_count(body: &Bytes) -> usize {
    let scopes = Request::decode(body.clone()).unwrap().resources.into_iter().flat_map(|resource| resource.children);
    scopes.map(|scope| Level::decode(scope).unwrap().children.len()).sum()
}

/// A sum over every span's bytes with its resource and scope, since a set of this many would not fit in memory.
fn checksum(bodies: &[Bytes]) -> u128 {
    let hash = |parts: (u64, &Bytes)| foldhash::quality::FixedState::default().hash_one(parts);
    let mut sum = 0;
    for resource in bodies.iter().flat_map(|body| Request::decode(body.clone()).unwrap().resources) {
        let of_resource = hash((0, &resource.own));
        for scope in resource.children.into_iter().map(|scope| Level::decode(scope).unwrap()) {
            let of_scope = hash((of_resource, &scope.own));
            sum += scope.children.iter().map(|span| u128::from(hash((of_scope, span)))).sum::<u128>();
        }
    }
    sum
}

pub fn run(bench: &Bench, workload: &Workload) {
    let cases = [("12 partitions", 12, 1), ("Ten times the backlog", 12, 10), ("120 partitions", 120, 1)];
    let mut topics = cases.map(|(column, partitions, copies)| {
        let pipeline = bench.topic(partitions);
        ingest(Spanferry, &pipeline, &vec![workload.requests.clone(); copies].concat());
        (column, pipeline, copies)
    });
    let (mut figures, expected) = (Figures::default(), checksum(&workload.requests));
    for _ in 0..bench.runs {
        for (column, pipeline, copies) in &mut topics {
            pipeline.new_group();
            let mut received = 0;
            let usage = drain(Spanferry, pipeline, &Backend::start(), |bodies| received += checksum(&bodies));
            assert_eq!(received, expected * *copies as u128, "the spans received are not those sent");
            let spans = (workload.items() * *copies) as f64;
            figures.add(column, CONSUMER_CPU, usage.cpu_seconds * 1e6 / spans);
            figures.add(column, "Elapsed, µs per span", usage.wall_seconds * 1e6 / spans);
            figures.add(column, "Consumer peak memory, MiB", usage.peak_mib);
        }
    }
    topics.iter().for_each(|(_, pipeline, _)| pipeline.topic.delete());
    figures.print("Spanferry's consumer");
}
