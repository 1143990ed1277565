//! The rules that delete, hash, mask and truncate, and what they do to one text.

use regex::bytes::{RegexSet, RegexSetBuilder};
use spanferry_schema::edit::Part;

use crate::glob::Globs;
use crate::limits::{MAX_COMPILED_BYTES, RuleBits};
use crate::mask::{Mask, NoRoom, searchable};
use crate::needles::Needles;

pub const PARTS: [Part; 4] = [Part::Attribute, Part::Body, Part::Name, Part::StatusMessage];
/// 128 bits, in hexadecimal.
const HASH_CHARS: usize = 32;

pub struct Change {
    pub parts: Vec<Part>,
    /// In lowercase. With them, it applies only to what stands under such a key.
    pub keys: Option<Globs>,
    pub action: Action,
}

pub enum Action {
    Delete,
    Hash([u8; blake3::KEY_LEN]),
    Mask(Mask),
    Truncate(usize),
}

/// All such rules, in the order in which they apply.
pub struct Changes {
    rules: Vec<Change>,
    /// By part.
    applying: [RuleBits; PARTS.len()],
    pub keyless: RuleBits,
    pub deleting: RuleBits,
    pub hashing: RuleBits,
    /// The masks without keys, which every text is searched for, and one search for them all.
    common_masks: Option<(RuleBits, RegexSet)>,
    /// The rules without keys that leave a text alone unless it has one of `needles` or is longer than `uncut_bytes`.
    screened: RuleBits,
    needles: Needles,
    uncut_bytes: usize,
}

impl Changes {
    pub fn new(rules: Vec<Change>) -> Self {
        let keyless = select(&rules, |rule| rule.keys.is_none());
        let masks = keyless & select(&rules, |rule| rule.pattern().is_some());
        let patterns = members(&rules, masks).filter_map(Change::pattern);
        // One pattern is quicker by itself, and those that are too large together are searched for one by one.
        let joined =
            (masks.count_ones() > 1).then(|| RegexSetBuilder::new(patterns).size_limit(MAX_COMPILED_BYTES).build());
        let needles = Needles::new(members(&rules, masks).filter_map(Change::pattern));
        let truncations = keyless & select(&rules, |rule| rule.kept_bytes().is_some());
        Self {
            screened: if needles.is_some() { truncations | masks } else { truncations },
            needles: needles.unwrap_or_default(),
            uncut_bytes: members(&rules, truncations).filter_map(Change::kept_bytes).min().unwrap_or(usize::MAX),
            applying: PARTS.map(|part| select(&rules, |rule| rule.parts.contains(&part))),
            keyless,
            deleting: select(&rules, |rule| matches!(rule.action, Action::Delete)),
            hashing: select(&rules, |rule| matches!(rule.action, Action::Hash(_))),
            common_masks: joined.and_then(Result::ok).map(|set| (masks, set)),
            rules,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    pub fn applying_to(&self, part: Part) -> RuleBits {
        self.applying[part as usize]
    }

    /// The rules that name this key.
    pub fn naming(&self, key: &[u8]) -> RuleBits {
        let key = key.to_ascii_lowercase();
        select(&self.rules, |rule| rule.keys.as_ref().is_some_and(|keys| keys.matches(&key)))
    }

    /// Whether a quick look shows that the `active` rules leave this text as it is.
    #[inline]
    pub fn surely_leave(&self, active: RuleBits, text: &[u8]) -> bool {
        let are_all_screened = active & !self.screened == 0;
        active == 0 || (are_all_screened && text.len() <= self.uncut_bytes && !self.needles.are_in(text))
    }

    /// What the `active` rules make of a text, or `None` if it stays. It may grow by `room` bytes.
    pub fn apply(
        &self,
        mut active: RuleBits,
        text: &[u8],
        is_utf8: bool,
        room: usize,
    ) -> Result<Option<Vec<u8>>, NoRoom> {
        if self.surely_leave(active, text) {
            return Ok(None);
        }
        // A mask with keys could leave something that a later mask finds, so then all are run.
        if let Some((masks, any)) = &self.common_masks
            && active & masks != 0
            && active & !self.keyless == 0
            && !any.is_match(&searchable(text, is_utf8))
        {
            active &= !masks;
        }
        let mut changed: Option<Vec<u8>> = None;
        for rule in members(&self.rules, active) {
            let current = changed.as_deref().unwrap_or(text);
            let next = match &rule.action {
                Action::Hash(key) => return Ok(Some(blake3::keyed_hash(key, current).to_hex()[..HASH_CHARS].into())),
                Action::Mask(mask) => mask.apply(current, is_utf8, text.len() + room)?,
                Action::Truncate(bytes) => truncate(current, *bytes, is_utf8),
                Action::Delete => None,
            };
            changed = next.or(changed);
        }
        Ok(changed.filter(|changed| changed != text))
    }
}

impl Change {
    fn pattern(&self) -> Option<&str> {
        if let Action::Mask(mask) = &self.action { Some(mask.pattern()) } else { None }
    }

    fn kept_bytes(&self) -> Option<usize> {
        if let Action::Truncate(bytes) = self.action { Some(bytes) } else { None }
    }
}

fn select(rules: &[Change], wanted: impl Fn(&Change) -> bool) -> RuleBits {
    rules.iter().enumerate().filter(|(_, rule)| wanted(rule)).fold(0, |bits, (index, _)| bits | 1 << index)
}

fn members(rules: &[Change], mut bits: RuleBits) -> impl Iterator<Item = &Change> {
    std::iter::from_fn(move || {
        let rule = rules.get(bits.trailing_zeros() as usize)?;
        bits &= bits - 1;
        Some(rule)
    })
}

fn truncate(text: &[u8], bytes: usize, is_utf8: bool) -> Option<Vec<u8>> {
    let candidates = text.get(..=bytes)?;
    let is_inside_character = |byte: u8| is_utf8 && byte & 0xc0 == 0x80;
    let end = candidates.iter().rposition(|&byte| !is_inside_character(byte)).unwrap_or(0);
    Some(text[..end].to_vec())
}
