//! The cells of RowBinary. Numbers are little-endian, and a string, an array or a map starts with its length.

#[inline]
pub fn put_length(out: &mut Vec<u8>, mut length: usize) {
    while length >= 0x80 {
        out.push(length as u8 | 0x80);
        length >>= 7;
    }
    out.push(length as u8);
}

#[inline]
pub fn put_string(out: &mut Vec<u8>, text: &[u8]) {
    put_length(out, text.len());
    out.extend_from_slice(text);
}

/// A string whose length is known only once it is written.
pub fn put_string_with(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.push(0);
    write(out);
    let length = out.len() - start - 1;
    if length < 0x80 {
        out[start] = length as u8;
    } else {
        let mut prefix = Vec::new();
        put_length(&mut prefix, length);
        out.splice(start..=start, prefix);
    }
}

/// In hex, or empty if it is all zeros.
#[inline]
pub fn put_id(out: &mut Vec<u8>, id: &[u8]) {
    let id = if id.iter().all(|&byte| byte == 0) { &[] } else { id };
    put_length(out, 2 * id.len());
    let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble & 15)];
    out.extend(id.iter().flat_map(|&byte| [digit(byte >> 4), digit(byte)]));
}

/// The same bits serve a signed column, so a time after the year 2262 is kept as one before 1970.
#[inline]
pub fn put_u64(out: &mut Vec<u8>, number: u64) {
    out.extend_from_slice(&number.to_le_bytes());
}
