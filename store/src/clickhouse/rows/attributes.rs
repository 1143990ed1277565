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

/// Nearly every attribute is a short key and then one short text or number, which takes no general walk.
#[inline]
fn plain_pair(key_value: &[u8]) -> Option<(&[u8], Value<'_>)> {
    let [0x0a, key_length @ ..0x80, rest @ ..] = key_value else { return None };
    let (key, rest) = rest.split_at_checked(usize::from(*key_length))?;
    let [0x12, value_length @ ..0x80, value @ ..] = rest else { return None };
    let is_last_byte = |byte: &u8| *byte < 0x80;
    let field = match value {
        _ if value.len() != usize::from(*value_length) => return None,
        [0x0a, length, text @ ..] if text.len() == usize::from(*length) => {
            Field { number: 1, wire_type: 2, value: text }
        }
        [0x18, int @ ..] if int.iter().position(is_last_byte)? + 1 == int.len() => {
            Field { number: 3, wire_type: 0, value: int }
        }
        _ => return None,
    };
    Some((key, Some(field)))
}

#[inline]
pub fn pair(key_value: &[u8]) -> (&[u8], Value<'_>) {
    plain_pair(key_value).unwrap_or_else(|| any_pair(key_value))
}

fn any_pair(key_value: &[u8]) -> (&[u8], Value<'_>) {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_short_way_reads_what_the_general_one_does() {
        let seen = |(key, value): (&[u8], Value<'_>)| {
            (key.to_vec(), value.map(|field| (field.number, field.wire_type, field.value.to_vec())))
        };
        let values: [&[u8]; 5] =
            [b"\x0a\x02ab", b"\x0a\x00", b"\x18\xc8\x01", b"\x18\x01\x18\x02", b"\x0a\x01a\x10\x01"];
        let mut short = 0;
        for value in values {
            for more in [&b""[..], b"\x0a\x01z", b"\x12\x02\x18\x07"] {
                let key_value = [b"\x0a\x01k\x12", &[value.len() as u8][..], value, more].concat();
                assert_eq!(seen(pair(&key_value)), seen(any_pair(&key_value)));
                short += usize::from(plain_pair(&key_value).is_some());
            }
        }
        assert_eq!(short, 3);
    }
}
