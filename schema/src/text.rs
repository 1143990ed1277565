//! Text as editors and shells really save it.

use std::borrow::Cow;

use crate::DecodeError;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. Unmarked UTF-16 must start with an ASCII character.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, DecodeError> {
    match bytes {
        [0xef, 0xbb, 0xbf, rest @ ..] => utf8(rest),
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [1..0x80, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..0x80, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    }
}

const UNREADABLE: DecodeError = DecodeError::Text("the text is neither UTF-8 nor UTF-16; save it as UTF-8");

fn utf8(bytes: &[u8]) -> Result<Cow<'_, str>, DecodeError> {
    str::from_utf8(bytes).map(Cow::Borrowed).map_err(|_| UNREADABLE)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'_, str>, DecodeError> {
    let (pairs, []) = bytes.as_chunks() else { return Err(UNREADABLE) };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().map_err(|_| UNREADABLE)
}
