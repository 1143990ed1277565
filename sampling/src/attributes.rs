//! Testing attributes straight from their bytes.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use regex::bytes::RegexSet;
use spanferry_schema::edit::{Field, fields};

use crate::bits::{Bit, Bits};

const KEY_FIELD: u32 = 1;
const VALUE_FIELD: u32 = 2;
const STRING_FIELD: u32 = 1;
const BOOLEAN_FIELD: u32 = 2;
const INTEGER_FIELD: u32 = 3;
/// The fields of an `AnyValue` up to this one replace each other.
const LAST_VALUE_FIELD: u32 = 8;

/// What an attribute's value must be.
#[derive(Debug, Clone, PartialEq)]
pub enum ValueTest {
    OneOf(BTreeSet<Vec<u8>>),
    Patterns(Patterns),
    Between(RangeInclusive<i64>),
    Is(bool),
}

#[derive(Debug, Clone)]
pub struct Patterns(pub RegexSet);

impl PartialEq for Patterns {
    fn eq(&self, other: &Self) -> bool {
        self.0.patterns() == other.0.patterns()
    }
}

/// What an attribute belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    Resource,
    Span,
}

/// The tests of a file, by the key that they look at.
#[derive(Debug, Default)]
pub struct Attributes {
    keys: Vec<Key>,
    /// A bit for each length of key, by which most attributes are passed over unread.
    lengths: u64,
}

#[derive(Debug)]
struct Key {
    name: String,
    /// That of its first test, which also stands for the key.
    bit: Bit,
    tests: Vec<(Bit, ValueTest)>,
}

impl Attributes {
    pub fn add(&mut self, name: String, bit: Bit, test: ValueTest) {
        self.lengths |= length_bit(name.as_bytes());
        match self.keys.iter_mut().find(|key| key.name == name) {
            Some(key) => key.tests.push((bit, test)),
            None => self.keys.push(Key { name, bit, tests: vec![(bit, test)] }),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// Sets the bits of the tests that a `KeyValue` meets. Only the first attribute of a key counts, so `seen` holds
    /// the keys that its owner has had so far.
    #[inline]
    pub fn test(&self, attribute: &[u8], owner: Owner, seen: &mut Bits, met: &mut Bits) {
        let name = key_of(attribute);
        if self.lengths & length_bit(name) == 0 {
            return;
        }
        let Some(key) = self.keys.iter().find(|key| key.name.as_bytes() == name) else { return };
        if seen.has(key.bit) {
            return;
        }
        seen.set(key.bit);
        let value = value_of(attribute);
        for (bit, test) in &key.tests {
            if !met.has(*bit) && test.accepts(value, owner) {
                met.set(*bit);
            }
        }
    }
}

impl ValueTest {
    /// The Collector reads a value of another type as the empty string, 0 or false.
    fn accepts(&self, value: Option<Field<'_>>, owner: Owner) -> bool {
        let typed = |number| value.filter(|field| field.number == number);
        let text = || typed(STRING_FIELD).map_or(&[][..], |field| field.value);
        let number = |number| typed(number).and_then(|field| field.varint()).unwrap_or_default();
        match self {
            Self::OneOf(values) => !text().is_empty() && values.contains(text()),
            Self::Patterns(patterns) => (owner == Owner::Resource || !text().is_empty()) && patterns.0.is_match(text()),
            Self::Between(range) => range.contains(&(number(INTEGER_FIELD) as i64)),
            Self::Is(expected) => (number(BOOLEAN_FIELD) != 0) == *expected,
        }
    }
}

#[inline]
fn length_bit(name: &[u8]) -> u64 {
    1 << (name.len() % 64)
}

#[inline]
fn key_of(attribute: &[u8]) -> &[u8] {
    // Nearly every attribute is a short key and then a short value.
    if let [0x0a, length @ ..0x80, rest @ ..] = attribute
        && let Some((name, [0x12, length @ ..0x80, value @ ..])) = rest.split_at_checked(usize::from(*length))
        && value.len() == usize::from(*length)
    {
        return name;
    }
    fields(attribute).filter(|field| field.number == KEY_FIELD).last().map_or(&[], |field| field.value)
}

fn value_of(attribute: &[u8]) -> Option<Field<'_>> {
    let pieces = fields(attribute).filter(|field| field.number == VALUE_FIELD);
    pieces.flat_map(|piece| fields(piece.value)).filter(|field| field.number <= LAST_VALUE_FIELD).last()
}
