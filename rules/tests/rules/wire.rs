//! Protobuf that prost would not write: unknown fields, fields that occur twice, and extreme sizes.

use spanferry_schema::{Batch, StoreError};

use crate::model::hash;
use crate::rules;

/// Field 99, with the number 7.
const UNKNOWN: &[u8] = &[0x98, 0x06, 7];
const MASK: &str = "[[mask]]\npattern = 'secret'";

pub fn field(number: u32, pieces: &[&[u8]]) -> Vec<u8> {
    let mut out = Vec::new();
    prost::encoding::bytes::encode(number, &pieces.concat(), &mut out);
    out
}

pub fn attribute(number: u32, key: &str, text: &str) -> Vec<u8> {
    field(number, &[&field(1, &[key.as_bytes()]), &field(2, &[&field(1, &[text.as_bytes()]), UNKNOWN]), UNKNOWN])
}

fn span(fields: &[&[u8]]) -> Vec<u8> {
    field(2, &[&field(1, &[&[1; 16]]), &field(2, &[&[2; 8]]), &fields.concat(), UNKNOWN])
}

pub fn request(of_resource: &[&[u8]], of_span: &[&[u8]]) -> Vec<u8> {
    let scope = field(2, &[&span(of_span), UNKNOWN]);
    [&field(1, &[&of_resource.concat(), &scope, UNKNOWN]), UNKNOWN].concat()
}

pub fn named(name: &str) -> Vec<u8> {
    request(&[], &[&field(5, &[name.as_bytes()])])
}

pub fn apply(file: &str, request: Vec<u8>) -> Vec<u8> {
    let parsed = Batch::parse(request).unwrap();
    assert_eq!(parsed.refused, None);
    rules(file).apply(parsed.batch).unwrap().batch.otlp().to_vec()
}

#[test]
fn unknown_fields_survive_at_every_level() {
    let with = |text| request(&[&field(1, &[&attribute(1, "k", text), UNKNOWN])], &[&attribute(9, "k", text)]);
    assert_eq!(apply(MASK, with("a secret")), with("a ***"));
}

#[test]
fn each_occurrence_of_a_field_is_edited() {
    let with = |text: &str| {
        let resource = field(1, &[&attribute(1, "k", text)]);
        let string = field(1, &[text.as_bytes()]);
        let two_values = field(9, &[&field(1, &[b"k"]), &field(2, &[&string, &string]), &field(2, &[&string])]);
        let name = field(5, &[text.as_bytes()]);
        let status = field(15, &[&field(2, &[text.as_bytes()])]);
        request(&[&resource, &resource], &[&name, &name, &status, &status, &two_values])
    };
    assert_eq!(apply(MASK, with("secret")), with("***"));
}

#[test]
fn a_mask_runs_across_bytes_that_are_not_utf8() {
    let with = |bytes: &[u8]| request(&[], &[&field(9, &[&field(1, &[b"k"]), &field(2, &[&field(7, &[bytes])])])]);
    let one = "[[mask]]\npattern = 'pw=\\S+'\n";
    for file in [one.to_owned(), format!("{one}{MASK}")] {
        assert_eq!(apply(&file, with(b"\xe4 pw=\xe4abc \xff")), with(b"\xe4 *** \xff"));
    }
}

#[test]
fn a_drop_is_met_by_any_element_of_an_array() {
    let file = "[[drop]]\nattributes = { agent = 'kube-probe*' }";
    for (agent, kept) in [("kube-probe/1", 0), ("curl", 1)] {
        let elements = ["other", agent].map(|text| field(1, &[&field(1, &[text.as_bytes()])])).concat();
        let request = request(&[], &[&field(9, &[&field(1, &[b"agent"]), &field(2, &[&field(5, &[&elements])])])]);
        assert_eq!(rules(file).apply(Batch::parse(request).unwrap().batch).unwrap().batch.len(), kept);
    }
}

#[test]
fn either_of_two_keys_deletes_an_attribute() {
    let two_keys = field(9, &[&field(1, &[b"first"]), &field(1, &[b"last"]), &field(2, &[&field(1, &[b"secret"])])]);
    for key in ["first", "last"] {
        assert_eq!(apply(&format!("[[delete]]\nkeys = '{key}'"), request(&[], &[&two_keys])), request(&[], &[]));
    }
}

#[test]
fn scopes_in_the_retired_field_are_edited_even_beside_the_current_one() {
    let with = |text: &str| request(&[&field(1000, &[&span(&[&attribute(9, "k", text)])])], &[]);
    assert_eq!(apply(MASK, with("secret")), with("***"));
}

#[test]
fn endless_nesting_that_nothing_validated_is_cut_off() {
    let nested = (0..5000).fold(field(1, &[b"secret"]), |value, _| field(5, &[&field(1, &[&value])]));
    let retired = field(1000, &[&span(&[&field(9, &[&field(2, &[&nested])])])]);
    let edited = apply(MASK, request(&[&retired], &[]));
    assert!(edited.len() < 1000 && !edited.windows(6).any(|window| window == b"secret"));
}

#[test]
fn an_addition_sees_both_halves_of_a_resource() {
    let (first, second) = (attribute(1, "a", "sent"), attribute(1, "b", "sent"));
    let halves = request(&[&field(1, &[&first]), &field(1, &[&second, UNKNOWN])], &[]);
    assert_eq!(apply("[[add]]\nkey = 'a'\nvalue = 7", halves.clone()), halves);
    let added = field(1, &[&field(1, &[b"a"]), &field(2, &[&[0x18, 7]])]);
    let replaced = request(&[&field(1, &[&second, UNKNOWN, &added])], &[]);
    assert_eq!(apply("[[add]]\nkey = 'a'\nvalue = 7\nreplace = true", halves), replaced);
}

#[test]
fn a_hash_is_the_same_in_every_release_and_depends_on_the_key() {
    let file = "[[hash]]\nin = 'names'";
    assert_eq!(hash(b"ada"), "ce18eff7e20b56114ad77436f9bf93b2");
    assert_eq!(apply(file, named("ada")), named(&hash(b"ada")));
    let other = spanferry_rules::Rules::parse(file, Some("another key, long enough")).unwrap();
    let hashed = other.apply(Batch::parse(named("ada")).unwrap().batch).unwrap();
    assert_ne!(hashed.batch.otlp().to_vec(), named(&hash(b"ada")));
}

#[test]
fn a_batch_that_would_grow_without_bound_is_refused_and_not_passed_on_unedited() {
    let file = format!("[[mask]]\npattern = 'x'\nwith = '{}'", "y".repeat(4096));
    let one_large = named(&"x".repeat(5000));
    let many_small = request(&[], &[&attribute(9, "k", "x").repeat(5000)]);
    for request in [one_large, many_small] {
        let error = rules(&file).apply(Batch::parse(request).unwrap().batch).unwrap_err();
        assert!(matches!(&error, StoreError::TooLarge(cause) if cause.contains("smaller batches")), "{error}");
    }
}
