//! How much a file may hold. `docs/sampling-policies.md` repeats these.

pub const MAX_FILE_BYTES: usize = 1 << 20;
/// The size of a file once its aliases are written out, and that of all text that its variables stand for.
pub const MAX_EXPANDED_BYTES: usize = 4 << 20;
pub const MAX_DEPTH: usize = 64;
/// How often the value of a variable may name another variable.
pub const MAX_VARIABLE_DEPTH: usize = 16;
/// The bits of a summary. A distinct condition takes one, and a rate limit two.
pub const MAX_CONDITIONS: usize = 192;
/// For the regular expressions of one policy.
pub const MAX_COMPILED_BYTES: usize = 2 << 20;
