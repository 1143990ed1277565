//! Texts in which `*` stands for any run of characters.

use memchr::memmem;

/// It matches what any one of its patterns matches.
pub struct Globs(Vec<Glob>);

enum Glob {
    Exact(String),
    Pieces { start: String, middle: Vec<String>, end: String },
}

impl Globs {
    pub fn new(patterns: impl IntoIterator<Item = String>) -> Self {
        Self(patterns.into_iter().map(Glob::new).collect())
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        self.0.iter().any(|glob| glob.matches(text))
    }
}

impl Glob {
    fn new(pattern: String) -> Self {
        let Some((start, rest)) = pattern.split_once('*') else { return Self::Exact(pattern) };
        let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
        let middle = middle.split('*').filter(|piece| !piece.is_empty()).map(String::from).collect();
        Self::Pieces { start: start.into(), middle, end: end.into() }
    }

    fn matches(&self, text: &[u8]) -> bool {
        match self {
            Self::Exact(exact) => text == exact.as_bytes(),
            Self::Pieces { start, middle, end } => {
                let inner = between(text, start, end);
                inner.and_then(|inner| middle.iter().try_fold(inner, |rest, piece| behind(rest, piece))).is_some()
            }
        }
    }
}

/// What lies between `start` and `end`, if the text has those at its ends.
fn between<'a>(text: &'a [u8], start: &str, end: &str) -> Option<&'a [u8]> {
    // An empty string has no memory, and some processors take very long to compare none of its bytes.
    let rest = if start.is_empty() { text } else { text.strip_prefix(start.as_bytes())? };
    if end.is_empty() { Some(rest) } else { rest.strip_suffix(end.as_bytes()) }
}

/// What follows the first occurrence of `piece`.
fn behind<'a>(text: &'a [u8], piece: &str) -> Option<&'a [u8]> {
    memmem::find(text, piece.as_bytes()).map(|start| &text[start + piece.len()..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_glob_matches_what_its_regular_expression_does() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut word = |letters: &[char]| {
            String::from_iter((0..random.usize(..7)).map(|_| letters[random.usize(..letters.len())]))
        };
        for _ in 0..300 {
            let pattern = word(&['a', 'b', '*']);
            let model = regex::Regex::new(&format!("^{}$", pattern.replace('*', ".*"))).unwrap();
            let globs = Globs::new([pattern.clone()]);
            for _ in 0..30 {
                let text = word(&['a', 'b']);
                assert_eq!(globs.matches(text.as_bytes()), model.is_match(&text), "{pattern} on {text}");
            }
        }
    }
}
