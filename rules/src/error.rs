use crate::limits::{
    MAX_COMPILED_BYTES, MAX_ENTRIES, MAX_FILE_BYTES, MAX_ID_BYTES, MAX_RULES, MAX_TEXT_BYTES, MIN_KEY_BYTES,
};

/// Why rules cannot be used. It quotes no value from the file, since a pattern may spell out a secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum RulesError {
    #[error("line {line}: {problem}")]
    Invalid { line: usize, problem: Problem },
    #[error("the file is empty; to have no rules, leave a comment in it")]
    Empty,
    #[error("the file is larger than {} MiB; use fewer rules", MAX_FILE_BYTES >> 20)]
    TooLarge,
    #[error("[[hash]] needs a key; give a random one of at least {MIN_KEY_BYTES} bytes")]
    NoKey,
    #[error("the hash key has fewer than {MIN_KEY_BYTES} bytes; make one with `openssl rand -hex 32`")]
    ShortKey,
}

/// What is wrong with a line.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Problem {
    #[error("this is not TOML: {0}")]
    Syntax(String),
    #[error("the key {name:?} is unknown; the keys here are {}", known.join(", "))]
    UnknownKey { name: String, known: &'static [&'static str] },
    #[error("the rule needs {0}")]
    Missing(&'static str),
    #[error("`{key}` must be {expected}")]
    WrongValue { key: &'static str, expected: &'static str },
    #[error("write each rule under a heading [[{0}]], with two pairs of brackets")]
    NotRules(&'static str),
    #[error("`{0}` has more than {MAX_TEXT_BYTES} bytes; shorten it")]
    TooLong(&'static str),
    #[error("`{0}` must have 1 to {MAX_ENTRIES} entries")]
    ListLength(&'static str),
    #[error("there are more than {MAX_RULES} {0}; join some of them")]
    TooMany(&'static str),
    #[error("`pattern` is not a regular expression: {0}")]
    Pattern(String),
    #[error("`pattern` takes more than {} MiB once it is compiled; use [0-9] for \\d, or lower its counts", MAX_COMPILED_BYTES >> 20)]
    PatternTooLarge,
    #[error("`pattern` matches the empty text; use + in place of *")]
    PatternMatchesNothing,
    #[error("names and status messages have no keys; leave out `keys`, or take them out of `in`")]
    KeysOfText,
    #[error("`id` must be up to {MAX_ID_BYTES} letters, digits, dots, hyphens or underscores")]
    Id,
    #[error("an earlier rule has the same `{0}`; change one of them")]
    Repeated(&'static str),
}
