//! The rules against their model, on seeded random input.

use fastrand::Rng;
use prost::Message;
use spanferry_schema::{Batch, Signal};

use crate::generate::Generator;
use crate::model::{Counts, Model};
use crate::rules;

const SEEDS: u64 = 1000;

/// Each item's bytes with those of its resource and scope. A drop groups the rest anew, so they are sorted.
fn items(batch: &Batch) -> Vec<[Vec<u8>; 3]> {
    let mut items = Vec::from_iter(batch.parts().map(|parts| [parts.resource, parts.scope, parts.span].map(Vec::from)));
    items.sort();
    items
}

fn check<M: Message + Default + Clone + PartialEq + std::fmt::Debug>(
    signal: Signal,
    generate: fn(&mut Generator) -> M,
    apply: fn(&Model, &mut M, &mut Counts),
) {
    let parse = |request: &M| Batch::parse_as(signal, request.encode_to_vec()).unwrap().batch;
    let mut untouched = 0;
    for seed in 0..SEEDS {
        let mut generator = Generator(Rng::with_seed(seed));
        let model = generator.model();
        let request = generate(&mut generator);
        let mut expected = request.clone();
        let mut counts = Counts::new();
        apply(&model, &mut expected, &mut counts);

        let file = model.to_toml();
        let batch = parse(&request);
        let applied = rules(&file).apply(batch.clone()).unwrap();
        let found = M::decode(applied.batch.otlp().clone()).unwrap();
        let dropped =
            Counts::from_iter(applied.dropped.iter().map(|by_rule| (by_rule.rule.to_string(), by_rule.items)));
        assert_eq!(dropped, counts, "seed {seed}\n{file}");
        if counts.is_empty() {
            assert_eq!(found, expected, "seed {seed}\n{file}");
        } else {
            assert_eq!(items(&parse(&found)), items(&parse(&expected)), "seed {seed}\n{file}");
        }
        if expected == request && !batch.is_empty() {
            assert_eq!(applied.batch.otlp().as_ptr(), batch.otlp().as_ptr(), "seed {seed} made a copy\n{file}");
            untouched += 1;
        }
    }
    assert!((SEEDS / 20..SEEDS / 2).contains(&untouched), "{untouched} batches were left as they were");
}

#[test]
fn traces_become_what_the_model_says() {
    check(Signal::Traces, Generator::traces, Model::traces);
}

#[test]
fn logs_become_what_the_model_says() {
    check(Signal::Logs, Generator::logs, Model::logs);
}

#[test]
fn metrics_become_what_the_model_says() {
    check(Signal::Metrics, Generator::metrics, |model, data, _| model.metrics(data));
}

#[test]
fn whatever_is_left_of_a_damaged_request_is_dropped_or_kept() {
    let mut parsed = 0;
    for seed in 0..SEEDS {
        let mut generator = Generator(Rng::with_seed(seed));
        let rules = rules(&generator.model().to_toml());
        let request = generator.traces().encode_to_vec();
        for _ in 0..request.len().min(10) {
            let mut damaged = request.clone();
            damaged[generator.0.usize(..request.len())] = generator.0.u8(..);
            let Ok(batch) = Batch::parse(damaged).map(|parsed| parsed.batch) else { continue };
            let applied = rules.apply(batch.clone()).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
            let dropped: u64 = applied.dropped.iter().map(|by_rule| by_rule.items).sum();
            assert_eq!(applied.batch.len() + dropped as usize, batch.len(), "seed {seed}");
            parsed += 1;
        }
    }
    assert!(parsed > SEEDS, "{parsed}");
}
