//! The limits that an error or the documentation names.

pub const MAX_FILE_BYTES: usize = 1 << 20;
/// Of delete, hash, mask and truncate together, and likewise of additions and of the conditions of all drops.
pub const MAX_RULES: usize = RuleBits::BITS as usize;
/// Of one list.
pub const MAX_ENTRIES: usize = 1000;
/// Of a pattern, or any other string.
pub const MAX_TEXT_BYTES: usize = 4096;
pub const MAX_COMPILED_BYTES: usize = 4 << 20;
/// Of one mask in one text, if its pattern can repeat without end.
pub const MAX_MATCHES: usize = 1000;
pub const MAX_ID_BYTES: usize = 64;
/// With a shorter key, hashes could be undone by trying every key.
pub const MIN_KEY_BYTES: usize = 16;
/// What the rules may add to a batch, beyond doubling it.
pub const MAX_GROWTH_BYTES: usize = 16 << 20;

/// A set of rules or of conditions, by their indexes.
pub type RuleBits = u128;
