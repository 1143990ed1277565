//! A value as the text that the Collector makes of it.

use std::collections::BTreeMap;
use std::io::Write;

use base64::display::Base64Display;
use base64::engine::general_purpose::STANDARD;

use super::attributes::{Value, pair, value};
use super::binary::{put_string, put_string_with};
use super::{all, fixed64};

const STRING: u32 = 1;
const BOOL: u32 = 2;
const INT: u32 = 3;
const DOUBLE: u32 = 4;
const ARRAY: u32 = 5;
const MAP: u32 = 6;
const BYTES: u32 = 7;

/// Writes it as a cell.
#[inline]
pub fn put(out: &mut Vec<u8>, value: Value<'_>) {
    match value {
        None => put_string(out, b""),
        Some(field) if field.number == STRING => put_string(out, field.value),
        Some(field) => put_string_with(out, |out| match field.number {
            DOUBLE => double(out, f64::from_bits(fixed64(field.value))),
            BYTES => print(out, Base64Display::new(field.value, &STANDARD)),
            _ => json(out, value),
        }),
    }
}

/// As Go prints it. A batch's values are nested to a limited depth.
fn json(out: &mut Vec<u8>, any: Value<'_>) {
    let Some(field) = any else { return out.extend_from_slice(b"null") };
    match field.number {
        STRING => json_string(out, field.value),
        BOOL => out.extend_from_slice(if field.varint().unwrap_or(0) == 0 { b"false" } else { b"true" }),
        INT => out.extend_from_slice(itoa::Buffer::new().format(field.varint().unwrap_or(0) as i64).as_bytes()),
        DOUBLE => {
            // JSON has no such numbers. For one of them, the Collector stores an empty text instead of the whole value.
            let number = f64::from_bits(fixed64(field.value));
            let quote: &[u8] = if number.is_finite() { b"" } else { b"\"" };
            out.extend_from_slice(quote);
            double(out, number);
            out.extend_from_slice(quote);
        }
        ARRAY => list(out, *b"[]", all(field.value, 1), |out, item| json(out, value(item))),
        MAP => list(out, *b"{}", BTreeMap::from_iter(all(field.value, 1).map(pair)), |out, (key, value)| {
            json_string(out, key);
            out.push(b':');
            json(out, value);
        }),
        _ if field.value.is_empty() => out.extend_from_slice(b"null"),
        _ => print(out, format_args!("\"{}\"", Base64Display::new(field.value, &STANDARD))),
    }
}

fn list<T>(out: &mut Vec<u8>, brackets: [u8; 2], items: impl IntoIterator<Item = T>, put: impl Fn(&mut Vec<u8>, T)) {
    out.push(brackets[0]);
    for (index, item) in items.into_iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        put(out, item);
    }
    out.push(brackets[1]);
}

fn json_string(out: &mut Vec<u8>, text: &[u8]) {
    out.push(b'"');
    for &byte in text {
        match byte {
            b'"' | b'\\' => out.extend_from_slice(&[b'\\', byte]),
            0x08 => out.extend_from_slice(b"\\b"),
            b'\t' => out.extend_from_slice(b"\\t"),
            b'\n' => out.extend_from_slice(b"\\n"),
            0x0c => out.extend_from_slice(b"\\f"),
            b'\r' => out.extend_from_slice(b"\\r"),
            ..0x20 => print(out, format_args!("\\u{byte:04x}")),
            // The last byte of Unicode's separators of lines and paragraphs.
            0xa8 | 0xa9 if out.ends_with(&[0xe2, 0x80]) => {
                out.truncate(out.len() - 2);
                out.extend_from_slice(if byte == 0xa8 { b"\\u2028" } else { b"\\u2029" });
            }
            _ => out.push(byte),
        }
    }
    out.push(b'"');
}

/// As JavaScript prints it, but for the sign of zero.
fn double(out: &mut Vec<u8>, number: f64) {
    if number == 0.0 && number.is_sign_negative() {
        out.push(b'-');
    }
    out.extend_from_slice(ryu_js::Buffer::new().format(number).as_bytes());
}

fn print(out: &mut Vec<u8>, value: impl std::fmt::Display) {
    // Writing to memory cannot fail.
    let _ = write!(out, "{value}");
}
