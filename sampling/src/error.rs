use crate::bounds::{MAX_CONDITIONS, MAX_DEPTH, MAX_EXPANDED_BYTES, MAX_FILE_BYTES, MAX_VARIABLE_DEPTH};

/// Why a file of policies cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum FileError {
    /// `policy` is the innermost one that has a name.
    #[error("line {line}{}: {problem}", policy.as_ref().map_or(String::new(), |name| format!(", policy {name:?}")))]
    Invalid { line: usize, policy: Option<String>, problem: Problem },
    #[error("the file is larger than {} MiB; keep only its `tail_sampling` block", MAX_FILE_BYTES >> 20)]
    TooLarge,
    #[error("the file is neither UTF-8 nor UTF-16; save it as UTF-8")]
    NotText,
    #[error("the file has no policies; start it with `policies:` or `tail_sampling:`, or put that under `processors:`")]
    NoBlock,
    #[error("the file has several samplers ({}); keep one, or list only one in a traces pipeline", .0.join(", "))]
    SeveralBlocks(Vec<String>),
}

/// What is wrong with a line.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Problem {
    #[error("this is not YAML: {0}")]
    Syntax(String),
    #[error("a second YAML document starts here; keep only the one with the policies")]
    SecondDocument,
    #[error("this is nested more than {MAX_DEPTH} levels deep; flatten it")]
    TooDeep,
    #[error("aliases or variables make the file larger than {} MiB; use fewer", MAX_EXPANDED_BYTES >> 20)]
    ExpandsTooFar,
    #[error("the key {0:?} stands twice; remove one")]
    RepeatedKey(String),
    #[error("the key {name:?} is unknown; {hint}")]
    UnknownKey { name: String, hint: String },
    #[error("the type {name:?} is unknown; {hint}")]
    UnknownType { name: String, hint: String },
    #[error("`ottl_condition` is not supported; use `string_attribute`, `status_code` or another policy in its place")]
    Ottl,
    #[error("a policy of type `{inner}` cannot stand inside `{outer}`; move it to the top level")]
    Misplaced { inner: &'static str, outer: &'static str },
    #[error("`{0}` is missing or empty; add it")]
    Missing(&'static str),
    #[error("`{key}` must be {expected}")]
    WrongValue { key: &'static str, expected: &'static str },
    #[error("an earlier policy has the same name; change one of them")]
    RepeatedName,
    #[error("`min_value` and `max_value` are both 0 or left out, and 0 means no bound; set one to another number")]
    NoBounds,
    #[error("`values` holds a regular expression that cannot be used: {0}")]
    Pattern(String),
    #[error(
        "the file has more than {MAX_CONDITIONS} distinct conditions, where a rate limit counts as two; \
         join policies on the same key into one with several `values`"
    )]
    TooManyConditions,
    #[error("${{{0}}} is not an environment variable; write ${{env:NAME}}, or $$ for a dollar sign")]
    Variable(String),
    #[error("variables name each other more than {MAX_VARIABLE_DEPTH} levels deep; look for one that names itself")]
    VariableLoop,
}

impl Problem {
    pub(crate) fn at(self, line: usize) -> FileError {
        FileError::Invalid { line, policy: None, problem: self }
    }
}

impl FileError {
    pub(crate) fn in_policy(mut self, name: &str) -> Self {
        if let Self::Invalid { policy: policy @ None, .. } = &mut self
            && !name.is_empty()
        {
            *policy = Some(name.to_owned());
        }
        self
    }
}

/// Names the nearest of the `known` words, or all of them if none is near.
pub fn hint(word: &str, known: &[&str]) -> String {
    let start = String::from_iter(word.chars().take(64)).to_lowercase();
    let scored = known.iter().map(|known| (strsim::jaro_winkler(&start, known), known));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, nearest)) if score > 0.8 => format!("did you mean `{nearest}`?"),
        Some(_) => format!("choose from {}", known.join(", ")),
        None => "remove it".to_owned(),
    }
}
