//! Random policies and requests, from so few keys and values that they often meet.

use fastrand::Rng;
use prost::Message;
use prost::encoding::bytes::encode;
use spanferry_schema::SpanParts;
use spanferry_schema::otlp::common::v1::any_value::Value;
use spanferry_schema::otlp::common::v1::{AnyValue, KeyValue};
use spanferry_schema::otlp::resource::v1::Resource;
use spanferry_schema::otlp::trace::v1::{ResourceSpans, Span, Status};

use crate::id;
use crate::model::{Policy, Test};

const KEYS: [&str; 3] = ["a", "b", "long.key"];
const TEXTS: [&str; 4] = ["", "x", "xy", "é"];

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn several<T>(random: &mut Rng, counts: std::ops::Range<usize>, make: impl Fn(&mut Rng) -> T) -> Vec<T> {
    (0..random.usize(counts)).map(|_| make(random)).collect()
}

pub fn policies(random: &mut Rng) -> Vec<Policy> {
    let inner = |random: &mut Rng| if random.u8(..4) == 0 { Policy::Not(Box::new(leaf(random))) } else { leaf(random) };
    // Some files need more than one word of bits.
    let counts = if random.u8(..8) == 0 { 120..130 } else { 1..5 };
    several(random, counts, |random| match random.u8(..8) {
        0 => Policy::And(several(random, 0..4, inner)),
        1 => Policy::Drop(several(random, 1..4, inner)),
        _ => inner(random),
    })
}

pub fn file(policies: &[Policy]) -> String {
    let lines = policies.iter().enumerate().map(|(name, policy)| format!("\n  - {}", policy.yaml(name)));
    format!("policies:{}\n", String::from_iter(lines))
}

fn leaf(random: &mut Rng) -> Policy {
    let test = match random.u8(..11) {
        0 => return Policy::Latency(random.i64(-1..4), random.i64(0..5)),
        1 => return Policy::SpanCount(random.usize(..5), random.usize(..6)),
        2 => return Policy::Status(random.usize(..3)),
        3 => return Policy::Flags,
        4 => return Policy::State(pick(random, &["1", "2"])),
        5 => Test::Equals(pick(random, &TEXTS)),
        6 => Test::Contains(pick(random, &TEXTS)),
        7 => Test::Is(random.bool()),
        _ if random.bool() => Test::Between(random.i64(-4..0), random.i64(-2..5)),
        _ => Test::Between(random.i64(0..3), random.i64(1..5)),
    };
    Policy::Attribute { key: pick(random, &KEYS), test, is_inverted: random.bool() }
}

fn attribute(random: &mut Rng) -> KeyValue {
    let value = match random.u8(..7) {
        0 => None,
        1 => Some(Value::BoolValue(random.bool())),
        2 => Some(Value::IntValue(random.i64(-3..4))),
        3 => Some(Value::BytesValue(b"x".to_vec())),
        4 => Some(Value::StringValue("y".repeat(200))),
        _ => Some(Value::StringValue(pick(random, &TEXTS).to_owned())),
    };
    let value = (random.u8(..8) > 0).then_some(AnyValue { value });
    KeyValue { key: pick(random, &KEYS).to_owned(), value, ..KeyValue::default() }
}

fn span(random: &mut Rng) -> Span {
    let states = ["", "", "a=1", "b=1,a=2", "ot=rv:00000000000001", "ot=rv:ffffffffffffff"];
    Span {
        trace_id: id(random.u128(1..4)).to_bytes().to_vec(),
        span_id: vec![1; 8],
        parent_span_id: pick(random, &[&[][..], &[0; 8], &[2; 8], &[2; 8], &[2; 8]]).to_vec(),
        trace_state: pick(random, &states).to_owned(),
        flags: pick(random, &[0, 0, 1, 0x100]),
        name: "name".to_owned(),
        start_time_unix_nano: random.u64(..8) * 500_000,
        end_time_unix_nano: random.u64(..10) * 500_000,
        status: random.bool().then(|| Status { code: random.i32(-1..4), ..Status::default() }),
        attributes: several(random, 0..3, attribute),
        ..Span::default()
    }
}

/// A request of one span. Its messages may come in several parts, whose fields repeat, which protobuf allows.
pub fn request(random: &mut Rng) -> Vec<u8> {
    let resource = |random: &mut Rng| {
        let resource = Resource { attributes: several(random, 0..2, attribute), ..Resource::default() };
        ResourceSpans { resource: Some(resource), ..ResourceSpans::default() }.encode_to_vec()
    };
    let mut span = several(random, 1..3, |random| span(random).encode_to_vec()).concat();
    encode(9, &several(random, 0..3, |random| attribute(random).encode_to_vec()).concat(), &mut span);
    SpanParts::request(&several(random, 0..3, resource).concat(), &[], &span)
}

/// Changes, adds or removes a few bytes.
pub fn damage(random: &mut Rng, bytes: &mut Vec<u8>, alphabet: &[u8]) {
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..bytes.len());
        match random.u8(..6) {
            0 => bytes.insert(at, pick(random, alphabet)),
            1 if bytes.len() > 1 => _ = bytes.remove(at),
            _ => bytes[at] = pick(random, alphabet),
        }
    }
}
