//! Replaces the matches of one pattern in one text, within a bound on the work.
//!
//! A search is linear, but it may read to the end of the text and then settle for a short match. The next one reads
//! all that again, so without a limit on their number the work would grow with the square of the text.

use std::borrow::Cow;

use regex::bytes::Regex;

use crate::limits::MAX_MATCHES;

/// ASCII's stand-in for an invalid character.
const SUBSTITUTE: u8 = 0x1a;

pub struct Mask {
    pattern: Regex,
    with: String,
    max_matches: usize,
}

/// A text would outgrow its room.
pub struct NoRoom;

impl Mask {
    pub fn new(pattern: Regex, with: String) -> Self {
        let max_matches = if may_repeat_without_end(pattern.as_str()) { MAX_MATCHES } else { usize::MAX };
        Self { pattern, with, max_matches }
    }

    pub fn pattern(&self) -> &str {
        self.pattern.as_str()
    }

    /// The masked text, or `None` if nothing matches. After one match too many, all that is left counts as a match.
    pub fn apply(&self, text: &[u8], is_utf8: bool, max_bytes: usize) -> Result<Option<Vec<u8>>, NoRoom> {
        let mut out = Vec::new();
        let mut copied = 0;
        // Empty matches replace nothing, but they count, since finding them is as much work.
        for (earlier_matches, found) in self.pattern.find_iter(&searchable(text, is_utf8)).enumerate() {
            let hidden = if earlier_matches < self.max_matches { found.range() } else { copied..text.len() };
            if hidden.is_empty() {
                continue;
            }
            out.extend_from_slice(&text[copied..hidden.start]);
            out.extend_from_slice(self.with.as_bytes());
            copied = hidden.end;
            if out.len() > max_bytes {
                return Err(NoRoom);
            }
            if copied == text.len() {
                break;
            }
        }
        if copied == 0 {
            return Ok(None);
        }
        out.extend_from_slice(&text[copied..]);
        Ok(Some(out))
    }
}

/// If not, a search reads no further ahead than the longest possible match. It errs towards yes, as for `[+-]`.
fn may_repeat_without_end(pattern: &str) -> bool {
    // With the flag `x`, a comment can stand before the brace of `{2,}`.
    let is_open_count = |behind_comma: &str| behind_comma.trim_start().starts_with(['}', '#']);
    pattern.contains(['*', '+']) || pattern.split(',').skip(1).any(is_open_count)
}

/// No pattern matches a byte that is not UTF-8, so a match would end there and leave the rest of a secret.
#[inline]
pub fn searchable(text: &[u8], is_utf8: bool) -> Cow<'_, [u8]> {
    if is_utf8 || str::from_utf8(text).is_ok() {
        return text.into();
    }
    let mut copy = Vec::with_capacity(text.len());
    for chunk in text.utf8_chunks() {
        copy.extend_from_slice(chunk.valid().as_bytes());
        copy.extend(chunk.invalid().iter().map(|_| SUBSTITUTE));
    }
    copy.into()
}
