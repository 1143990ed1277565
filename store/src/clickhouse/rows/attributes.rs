//! Attributes as a `Map(String, String)`.

use spanferry_schema::edit::{Field, fields};

use super::binary::{put_length, put_string};
use super::text;

/// The field of an `AnyValue` that is set.
pub type Value<'a> = Option<Field<'a>>;

/// The fields of an `AnyValue` that this version knows.
const KINDS: std::ops::RangeInclusive<u32> = 1..=7;

#[inline]
pub fn value(any_value: &[u8]) -> Value<'_> {
    fields(any_value).filter(|field| KINDS.contains(&field.number)).last()
}

#[inline]
pub fn pair(key_value: &[u8]) -> (&[u8], Value<'_>) {
    let mut pair = (&[][..], None);
    for field in fields(key_value) {
        match field.number {
            1 => pair.0 = field.value,
            2 => pair.1 = value(field.value).or(pair.1),
            _ => {}
        }
    }
    pair
}

/// Collects the attributes of one cell.
#[derive(Default)]
pub struct Attributes<'a>(Vec<(&'a [u8], Value<'a>)>);

impl<'a> Attributes<'a> {
    #[inline]
    pub fn add(&mut self, key_value: &'a [u8]) {
        self.0.push(pair(key_value));
    }

    pub fn get(&self, key: &[u8]) -> Option<Value<'a>> {
        self.0.iter().find(|pair| pair.0 == key).map(|pair| pair.1)
    }

    /// In the order of their keys. A key that is there twice stays so.
    pub fn drain_into(&mut self, out: &mut Vec<u8>) {
        self.0.sort_by_key(|pair| pair.0);
        put_length(out, self.0.len());
        for (key, value) in self.0.drain(..) {
            put_string(out, key);
            text::put(out, value);
        }
    }
}
