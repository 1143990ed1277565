//! Rules out most texts without running a mask, by looking for a byte that each of its matches contains.
//!
//! The patterns are valid by the time they get here. Whatever in them is not plainly understood gives no needle, which
//! costs only time, while a wrong needle would let a secret through.

use std::str::Chars;

/// One byte for each of some patterns, in threes, which is how many one search can look for.
#[derive(Default)]
pub struct Needles(Vec<[u8; 3]>);

impl Needles {
    /// `None` unless each pattern has a needle.
    pub fn new<'a>(patterns: impl Iterator<Item = &'a str>) -> Option<Self> {
        let mut bytes = patterns.map(needle).collect::<Option<Vec<u8>>>()?;
        bytes.sort_unstable();
        bytes.dedup();
        let three = |few: &[u8]| std::array::from_fn(|index| few[index % few.len()]);
        Some(Self(bytes.chunks(3).map(three).collect()))
    }

    /// If not, none of the patterns matches.
    #[inline]
    pub fn are_in(&self, text: &[u8]) -> bool {
        self.0.iter().any(|&[one, two, three]| memchr::memchr3(one, two, three, text).is_some())
    }
}

/// The rarest of the characters that stand in the pattern for themselves, outside any group, and are not optional.
fn needle(pattern: &str) -> Option<u8> {
    let mut chars = pattern.chars();
    let mut required = Vec::new();
    // The literal to which a repetition would apply.
    let mut last: Option<char> = None;
    let mut depth = 0_usize;
    let mut may_ignore_case = false;
    while let Some(next) = chars.next() {
        let mut literal = None;
        match next {
            '+' => continue,
            '?' | '*' => last = None,
            '{' => {
                chars.find(|&end| end == '}')?;
                last = None;
            }
            '|' if depth == 0 => return None,
            '(' => {
                may_ignore_case |= flags(chars.as_str())?.contains('i');
                depth += 1;
            }
            ')' => depth = depth.checked_sub(1)?,
            '[' => skip_class(&mut chars)?,
            '\\' => match chars.next()? {
                'A' | 'b' | 'B' | 'd' | 'D' | 'n' | 'r' | 's' | 'S' | 't' | 'w' | 'W' | 'z' | '<' | '>' => {}
                escaped if escaped.is_ascii_punctuation() => literal = Some(escaped),
                _ => return None,
            },
            '.' | '^' | '$' => {}
            _ => literal = Some(next),
        }
        required.extend(last);
        last = literal.filter(|_| depth == 0);
    }
    required.extend(last);
    let bytes = required.into_iter().filter_map(|literal| u8::try_from(literal).ok());
    let printable = bytes.filter(|byte| (b' '..=b'~').contains(byte));
    printable.filter(|byte| !(may_ignore_case && byte.is_ascii_alphabetic())).min_by_key(|&byte| frequency(byte))
}

/// The flags with which a group starts. `None` for a name or the flag `x`, which change how the rest is to be read.
fn flags(group: &str) -> Option<&str> {
    let Some(rest) = group.strip_prefix('?') else { return Some("") };
    let (flags, _) = rest.split_once([':', ')'])?;
    flags.chars().all(|flag| "imsRUu-".contains(flag)).then_some(flags)
}

/// Reads up to the end of a class. `None` if there is a bracket within it that is not escaped.
fn skip_class(chars: &mut Chars<'_>) -> Option<()> {
    if chars.as_str().starts_with(']') || chars.as_str().starts_with("^]") {
        return None;
    }
    loop {
        match chars.next()? {
            ']' => return Some(()),
            '[' => return None,
            '\\' => _ = chars.next()?,
            _ => {}
        }
    }
}

/// Roughly how common a byte is in attributes, which are mostly names, numbers and URLs.
fn frequency(byte: u8) -> u8 {
    match byte {
        b'a'..=b'z' | b'0'..=b'9' => 4,
        b'.' | b'/' | b':' | b'-' | b'_' => 3,
        b' ' | b'=' | b',' => 2,
        b'A'..=b'Z' => 1,
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_patterns_have_a_rare_needle() {
        for (pattern, expected) in [
            (r"Bearer [A-Za-z0-9._~+/=-]+", Some(b'B')),
            (r"[A-Za-z0-9._%+-]+@(corp|staff)\.[A-Za-z.]+", Some(b'@')),
            (r"(?-u:\b)[0-9]{4} [0-9]{4}(?-u:\b)", Some(b' ')),
            (r"(?i)Password=\S+", Some(b'=')),
            (r"a@?", Some(b'a')),
            (r"a@+{0,2}", Some(b'a')),
            (r"a@|b", None),
            (r"(?x)a b", None),
            (r"[]@]", None),
            (r"[[:alpha:]@]", None),
            (r"\x41", None),
            ("\u{1a}é", None),
        ] {
            assert_eq!(needle(pattern), expected, "{pattern}");
        }
    }

    #[test]
    fn any_of_many_needles_is_found() {
        let patterns = ["a", "b", "c", "d", "e"];
        for count in 0..=patterns.len() {
            let needles = Needles::new(patterns[..count].iter().copied()).unwrap();
            for (index, text) in patterns.iter().enumerate() {
                assert_eq!(needles.are_in(text.as_bytes()), index < count);
            }
        }
        assert!(Needles::new(["a", "[ab]"].into_iter()).is_none());
    }

    #[test]
    fn no_pattern_matches_a_text_without_its_needle() {
        const PIECES: &str = r"a a B @ @ - : , 1 é # ^ $ . | ? * + {0} {1,2} { } ( ) ) (?: (?i) (?i: (?x) (?<n> (a|B)
            [ [^ ] ] [a@] [:alpha:] && \ \] \[ \( \| \. \b \B \< \b{end} \x41 \n";
        let pieces = Vec::from_iter(PIECES.split_whitespace().chain([" "]));
        let letters = Vec::from_iter("aaAbB@-:,1é#.|[](){}< \n".chars());
        let mut random = fastrand::Rng::with_seed(1);
        let mut checked = 0;
        for _ in 0..30_000 {
            let pattern = String::from_iter((0..random.usize(1..7)).map(|_| pieces[random.usize(..pieces.len())]));
            let Some(needle) = needle(&pattern) else { continue };
            let Ok(regex) = regex::Regex::new(&pattern) else { continue };
            for _ in 0..20 {
                let text = (0..random.usize(..30)).map(|_| letters[random.usize(..letters.len())]);
                let text = String::from_iter(text.filter(|&letter| letter != char::from(needle)));
                assert!(!regex.is_match(&text), "{pattern:?} matches {text:?}");
            }
            checked += 1;
        }
        assert!(checked > 2000, "{checked}");
    }
}
