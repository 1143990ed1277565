//! Contexts from the tracer to other languages' real libraries, and back.

use std::collections::HashMap;
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use spanferry_integration_tests::audit::key;
use spanferry_integration_tests::legacy::{filter, go};
use spanferry_tracer::opentelemetry::trace::TraceContextExt;
use spanferry_tracer::opentelemetry::{Context, baggage::BaggageExt};
use spanferry_tracer::propagation::{self, Format};
use spanferry_tracer::storers::Memory;
use spanferry_tracer::{Builder, Logs, Sampler, SequentialIds, Tracer, child_of, with_baggage};
use spanferry_xtask::tools;
use tracing::info_span;

const BASKET: &str = "1+1 = 2; 50% süß, ok";

/// Calls `peer` from a span, and continues under the context that it sends back.
fn there_and_back(builder: Builder, is_sampled: bool, peer: &mut Command, is_binary: bool, greeting: &str) {
    let (memory, sampler) = (Memory::default(), if is_sampled { Sampler::always() } else { Sampler::never() });
    let tracer = builder.storer(memory.clone()).sampler(sampler).logs(Logs::Off).build().unwrap();
    let what = format!("{peer:?}, sampled: {is_sampled}");
    let (trace, theirs) = tracer.in_scope(|| {
        let (_baggage, _client) = (with_baggage("basket", BASKET).attach(), info_span!("client").entered());
        let (ours, mut headers) = (Context::current().span().span_context().clone(), HashMap::new());
        propagation::inject(&mut headers);
        let sent = json!({"headers": headers, "binary": STANDARD.encode(propagation::inject_binary())});
        let hop: Value = serde_json::from_slice(&filter(peer, sent.to_string().as_bytes())).unwrap();
        let id = |name: &str| u128::from_str_radix(hop[name].as_str().unwrap(), 16).unwrap();
        assert_eq!((ours.trace_id(), ours.span_id()), (id("trace").into(), (id("parent") as u64).into()), "{what}");
        assert_eq!((&hop["sampled"], &hop["basket"]), (&json!(is_sampled), &json!(BASKET)), "{what}");

        let back = if is_binary {
            propagation::extract_binary(&STANDARD.decode(hop["binary"].as_str().unwrap()).unwrap()).0
        } else {
            let headers = hop["headers"].as_object().unwrap().iter();
            let lower = headers.map(|(name, value)| (name.to_lowercase(), value.as_str().unwrap().to_owned()));
            propagation::extract(&lower.collect::<HashMap<_, _>>())
        };
        let items = ["basket", "from"].map(|key| back.baggage().get(key).map(ToString::to_string).unwrap_or_default());
        assert_eq!(items, [BASKET, greeting], "{what}: {hop}");
        assert!(back.span().span_context().is_valid(), "{what}: {hop}");
        drop(child_of(info_span!("server"), back));
        (id("trace"), id("span") as u64)
    });
    assert_eq!(tracer.shutdown().unwrap().bad_contexts, 0, "{what}");
    let spans = memory.spans();
    let found = spans.iter().find(|span| span.name == "server").map(|span| (key(span).0, &span.parent_span_id[..]));
    assert_eq!(found, is_sampled.then_some((trace, &theirs.to_be_bytes()[..])), "{what}");
}

/// A sampled trace with a 128-bit ID, and an unsampled one with a short ID.
fn both_kinds(formats: &[Format], peer: &mut Command, is_binary: bool, greeting: &str) {
    let builder = || Tracer::builder("rust").propagation(formats.iter().copied());
    there_and_back(builder(), true, peer, is_binary, greeting);
    there_and_back(builder().id_generator(SequentialIds::default()), false, peer, is_binary, greeting);
}

#[test]
fn contexts_cross_both_ways_with_jaegers_go_client_as_text_and_binary() {
    both_kinds(&[Format::Jaeger], &mut go("continue", "text"), false, "go, süß");
    both_kinds(&[Format::Jaeger], &mut go("continue", "binary"), true, "go, süß");
}

#[test]
fn contexts_cross_both_ways_with_pythons_propagators() {
    for name in ["tracecontext", "b3", "b3multi", "gcp_trace", "jaeger"] {
        let mut python = Command::new(tools::which("python").unwrap());
        python.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/clients/python_propagators.py")).arg(name).env_clear();
        let formats = [name.parse().unwrap(), Format::Baggage];
        both_kinds(&formats[..if name == "jaeger" { 1 } else { 2 }], &mut python, false, "python,süß");
    }
}
