//! Regular expressions in Go's syntax, which differs from that of the `regex` crate in a few places.

use regex::bytes::RegexSetBuilder;

use crate::Problem;
use crate::attributes::Patterns;
use crate::bounds::MAX_COMPILED_BYTES;

pub fn compile(patterns: &[String]) -> Result<Patterns, Problem> {
    let mut builder = RegexSetBuilder::new(patterns.iter().map(|pattern| translate(pattern)));
    builder.octal(true).size_limit(MAX_COMPILED_BYTES).build().map(Patterns).map_err(|error| {
        Problem::Pattern(match error {
            // The lines before the last draw the translated pattern, which the user never wrote.
            regex::Error::Syntax(text) => text.lines().last().unwrap_or_default().replace("error: ", ""),
            _ => format!("they take more than {} MiB once compiled; lower their counts", MAX_COMPILED_BYTES >> 20),
        })
    })
}

fn translate(pattern: &str) -> String {
    let mut out = String::new();
    let mut rest = pattern;
    while let Some(character) = take(&mut rest) {
        match character {
            '\\' => escape(&mut rest, &mut out),
            '[' => class(&mut rest, &mut out),
            // In Go, a brace that starts no count is itself, as in `/users/{id}`.
            '{' if !starts_count(rest) => out.push_str(r"\{"),
            _ => out.push(character),
        }
    }
    out
}

fn take(rest: &mut &str) -> Option<char> {
    let mut characters = rest.chars();
    let first = characters.next()?;
    *rest = characters.as_str();
    Some(first)
}

fn starts_count(behind_brace: &str) -> bool {
    let is_digit = |character: char| character.is_ascii_digit();
    let behind_first = behind_brace.trim_start_matches(is_digit);
    let behind_second = behind_first.strip_prefix(',').unwrap_or(behind_first).trim_start_matches(is_digit);
    behind_brace.starts_with(is_digit) && behind_second.starts_with('}')
}

/// Go's `\d`, `\w`, `\s` and `\b` know only ASCII.
fn escape(rest: &mut &str, out: &mut String) {
    let Some(character) = take(rest) else { return out.push('\\') };
    match character {
        'd' => out.push_str("[0-9]"),
        'D' => out.push_str("[^0-9]"),
        'w' => out.push_str("[0-9A-Za-z_]"),
        'W' => out.push_str("[^0-9A-Za-z_]"),
        's' => out.push_str(r"[\t\n\f\r ]"),
        'S' => out.push_str(r"[^\t\n\f\r ]"),
        'b' => out.push_str(r"(?-u:\b)"),
        'B' => out.push_str(r"(?-u:\B)"),
        '<' | '>' => out.push(character),
        'Q' => {
            let (literal, behind) = rest.split_once(r"\E").unwrap_or((rest, ""));
            out.push_str(&regex::escape(literal));
            *rest = behind;
        }
        'p' | 'P' | 'x' if rest.starts_with('{') => {
            let (braced, behind) = rest.split_at(rest.find('}').map_or(rest.len(), |at| at + 1));
            match (character, braced.strip_prefix("{^")) {
                ('p', Some(name)) => out.extend([r"\P{", name]),
                ('P', Some(name)) => out.extend([r"\p{", name]),
                _ => out.push_str(&format!(r"\{character}{braced}")),
            }
            *rest = behind;
        }
        _ => out.extend(['\\', character]),
    }
}

/// Go has neither classes within classes nor operators between them.
fn class(rest: &mut &str, out: &mut String) {
    out.push('[');
    if rest.starts_with('^') {
        out.extend(take(rest));
    }
    let mut is_first = true;
    while !rest.is_empty() && (is_first || !rest.starts_with(']')) {
        is_first = false;
        let is_single = class_member(rest, out);
        if is_single && rest.starts_with('-') && !rest.starts_with("-]") {
            out.extend(take(rest));
            class_member(rest, out);
        }
    }
    out.extend(take(rest));
}

/// Returns whether it stands for one character, and so may start a range.
fn class_member(rest: &mut &str, out: &mut String) -> bool {
    if let Some(named) = rest.strip_prefix("[:")
        && let Some(behind) = named.trim_start_matches(|c: char| c.is_ascii_lowercase() || c == '^').strip_prefix(":]")
    {
        out.push_str(&rest[..rest.len() - behind.len()]);
        *rest = behind;
        return false;
    }
    match take(rest) {
        Some('\\') => {
            let is_class = rest.starts_with(['d', 'D', 'w', 'W', 's', 'S', 'p', 'P']);
            escape(rest, out);
            return !is_class;
        }
        Some(special @ ('[' | ']' | '&' | '~' | '-')) => out.extend(['\\', special]),
        other => out.extend(other),
    }
    true
}
