//! What is skipped as already seen, or as unable to match, must not hide anything.

use fastrand::Rng;
use prost::Message;
use spanferry_schema::{Batch, Signal};

use crate::generate::Generator;
use crate::model::hash;
use crate::rules;
use crate::wire::{apply, attribute, field, named, request};

const MASK: &str = "[[mask]]\npattern = 'secret'";
const KIND: &[u8] = &[0x30, 2];
const START_TIME: &[u8] = &[0x39, 1, 0, 0, 0, 0, 0, 0, 0];
const END_TIME: &[u8] = &[0x41, 2, 0, 0, 0, 0, 0, 0, 0];
const EVENT_TIME: &[u8] = &[0x09, 1, 0, 0, 0, 0, 0, 0, 0];
const STATUS_CODE: &[u8] = &[0x18, 2];
const FLAGS: &[u8] = &[0x85, 0x01, 1, 0, 0, 0];

/// The fields of a span in their usual order, with each of the texts in one place.
fn span_fields(texts: [&str; 7]) -> Vec<Vec<u8>> {
    let [name, short, long, event_name, of_event, of_link, status] = texts;
    let event = field(11, &[EVENT_TIME, &field(2, &[event_name.as_bytes()]), &attribute(3, "k", of_event)]);
    vec![
        field(1, &[&[1; 16]]),
        field(2, &[&[2; 8]]),
        field(4, &[&[3; 8]]),
        field(5, &[name.as_bytes()]),
        KIND.into(),
        START_TIME.into(),
        END_TIME.into(),
        field(9, &[&field(1, &[b"k"]), &field(2, &[&field(1, &[short.as_bytes()])])]),
        attribute(9, &"k".repeat(200), long),
        event,
        field(13, &[&attribute(4, "k", of_link)]),
        field(15, &[&field(2, &[status.as_bytes()]), STATUS_CODE]),
        FLAGS.into(),
    ]
}

#[test]
fn a_secret_is_found_anywhere_in_a_span_that_otherwise_repeats_an_earlier_one() {
    for seed in 0..50 {
        for place in 0..7 {
            let with = |text| {
                let mut texts = ["public"; 7];
                texts[place] = text;
                let spans = [["public"; 7], texts, ["public"; 7], texts].map(|texts| {
                    let mut fields = span_fields(texts);
                    if seed > 0 {
                        Rng::with_seed(seed).shuffle(&mut fields);
                    }
                    field(2, &[&fields.concat()])
                });
                field(1, &[&field(2, &[&spans.concat()])])
            };
            assert_eq!(apply(MASK, with("secret")), with("***"), "seed {seed}, place {place}");
        }
    }
}

#[test]
fn drops_and_changes_in_one_file_do_what_they_do_one_after_the_other() {
    for seed in 0..300 {
        let mut generator = Generator(Rng::with_seed(seed));
        let mut model = generator.model();
        let both = rules(&model.to_toml());
        let drop_rules = std::mem::take(&mut model.drops);
        let changes = rules(&model.to_toml());
        model.drops = drop_rules;
        model.changes.clear();
        model.addition = None;
        let drops = rules(&model.to_toml());

        let traces = (Signal::Traces, generator.traces().encode_to_vec());
        let logs = (Signal::Logs, generator.logs().encode_to_vec());
        for (signal, request) in [traces, logs] {
            // Damage gives encodings that prost would not write.
            for damaged_bytes in [0, 1, 1, 1, 2, 2] {
                let mut request = request.clone();
                for _ in 0..damaged_bytes.min(request.len()) {
                    let index = generator.0.usize(..request.len());
                    request[index] = generator.0.u8(..);
                }
                let Ok(parsed) = Batch::parse_as(signal, request) else { continue };
                let at_once = both.apply(parsed.batch.clone()).unwrap();
                let first = drops.apply(parsed.batch).unwrap();
                let second = changes.apply(first.batch).unwrap();
                assert_eq!(at_once.dropped, first.dropped, "seed {seed}");
                assert_eq!(at_once.batch.otlp(), second.batch.otlp(), "seed {seed}");
            }
        }
    }
}

#[test]
fn a_span_without_a_name_is_dropped_beside_other_rules() {
    let file = format!("[[drop]]\nname = '*'\n{MASK}");
    let batch = Batch::parse(request(&[], &[])).unwrap().batch;
    assert!(rules(&file).apply(batch).unwrap().batch.is_empty());
}

#[test]
fn a_dropped_span_cannot_make_a_batch_too_large() {
    let file = format!("[[drop]]\nattributes.k = 'v'\n[[mask]]\npattern = 'x'\nwith = '{}'", "y".repeat(4096));
    let request = request(&[], &[&field(5, &[&[b'x'; 5000]]), &attribute(9, "k", "v")]);
    assert!(rules(&file).apply(Batch::parse(request).unwrap().batch).unwrap().batch.is_empty());
}

#[test]
fn a_mask_finds_what_an_earlier_one_wrote() {
    for first in ["a", "[ab]"] {
        let file = format!("[[mask]]\npattern = '{first}'\nwith = '@'\n[[mask]]\npattern = '@'");
        assert_eq!(apply(&file, named("a")), named("***"));
    }
}

#[test]
fn a_number_is_hashed_beside_a_mask_that_cannot_match() {
    let with = |value: &[u8]| request(&[], &[&field(9, &[&field(1, &[b"k"]), &field(2, &[value])])]);
    let file = format!("[[hash]]\nkeys = 'k'\n{MASK}");
    assert_eq!(apply(&file, with(&[0x18, 42])), with(&field(1, &[hash(b"42").as_bytes()])));
}

#[test]
fn a_string_behind_another_value_is_masked() {
    for first in [vec![0x18, 42], field(1, &[b"a"])] {
        let value = |text: &str| field(2, &[&first, &field(1, &[text.as_bytes()])]);
        let with = |text| request(&[], &[&field(9, &[&field(1, &[b"k"]), &value(text)])]);
        assert_eq!(apply(MASK, with("secret")), with("***"));
    }
}
