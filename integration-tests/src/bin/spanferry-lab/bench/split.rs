//! Cutting requests into one record per trace: on the wire, and by decoding and encoding with `prost`.

use std::collections::HashMap;
use std::hint::black_box;
use std::time::Instant;

use bytes::Bytes;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans};
use prost::Message;
use spanferry_integration_tests::Request;
use spanferry_integration_tests::audit::{Audit, SpanSet};
use spanferry_schema::SpanBatch;

const ROUNDS: usize = 9;

type Splitter = fn(&Bytes, &mut dyn FnMut(&[u8]));

fn on_the_wire(request: &Bytes, emit: &mut dyn FnMut(&[u8])) {
    let batch = SpanBatch::parse(request.clone()).unwrap().batch;
    let mut records = batch.records(1_000_000);
    while let Some(record) = records.next_record() {
        emit(record.value);
    }
}

fn with_prost(request: &Bytes, emit: &mut dyn FnMut(&[u8])) {
    // Each trace's request, with the positions of the resource and scope that it last got a span from.
    let mut traces: HashMap<Vec<u8>, (Request, [usize; 2])> = HashMap::new();
    for (r, mut resource) in Request::decode(request.clone()).unwrap().resource_spans.into_iter().enumerate() {
        for (s, mut scope) in std::mem::take(&mut resource.scope_spans).into_iter().enumerate() {
            for span in std::mem::take(&mut scope.spans) {
                let (trace, last) =
                    traces.entry(span.trace_id.clone()).or_insert((Request::default(), [usize::MAX; 2]));
                if last[0] != r {
                    trace.resource_spans.push(ResourceSpans::clone(&resource));
                }
                let scopes = &mut trace.resource_spans.last_mut().unwrap().scope_spans;
                if *last != [r, s] {
                    scopes.push(ScopeSpans::clone(&scope));
                }
                scopes.last_mut().unwrap().spans.push(span);
                *last = [r, s];
            }
        }
    }
    traces.values().for_each(|(trace, _)| emit(&trace.encode_to_vec()));
}

/// The least that any tree-based pipeline does.
fn round_trip(request: &Bytes, emit: &mut dyn FnMut(&[u8])) {
    emit(&Request::decode(request.clone()).unwrap().encode_to_vec());
}

pub fn run(requests: &[Bytes]) {
    let splitters: [(&str, Splitter); 3] = [
        ("validate and split on the wire", on_the_wire),
        ("decode and encode with prost", round_trip),
        ("decode, regroup and encode with prost", with_prost),
    ];
    let mut sent = SpanSet::default();
    requests.iter().for_each(|request| sent.add_encoded(request));
    for (_, split) in splitters {
        let mut cut = SpanSet::default();
        requests.iter().for_each(|request| split(request, &mut |record| cut.add_encoded(record)));
        Audit::new(&sent, &cut, &SpanSet::default()).assert_exactly_once();
    }

    let mut timings = [const { Vec::new() }; 3];
    for _ in 0..ROUNDS {
        for ((_, split), timings) in splitters.iter().zip(&mut timings) {
            let started = Instant::now();
            requests.iter().for_each(|request| split(request, &mut |record| _ = black_box(record)));
            timings.push(started.elapsed().as_secs_f64() * 1e6 / sent.len() as f64);
        }
    }
    let medians = timings.map(|mut timings| *timings.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1);
    println!("\n| Splitting by trace, median of {ROUNDS} | µs per span | Relative |\n|---|--:|--:|");
    for ((name, _), median) in splitters.iter().zip(medians) {
        println!("| {name} | {median:.2} | {:.1} |", median / medians[0]);
    }
}
