//! `${env:NAME}`, `${NAME}`, `${env:NAME:-default}` and `$$`.

use std::collections::BTreeSet;

use super::node::{Node, Value};
use crate::bounds::{MAX_EXPANDED_BYTES, MAX_VARIABLE_DEPTH};
use crate::{FileError, Problem};

pub type Lookup<'a> = &'a dyn Fn(&str) -> Option<String>;

/// Replaces the variables in each value of the block, and notes those that are not set.
pub fn expand(block: &Node, lookup: Lookup<'_>, notes: &mut Vec<String>) -> Result<Node, FileError> {
    let mut expander = Expander { lookup, unset: BTreeSet::new(), added_bytes: 0 };
    let block = block.map_scalars(&mut |node| expander.scalar(node).map_err(|problem| problem.at(node.line)))?;
    notes.extend(expander.unset.iter().map(|name| format!("the variable {name} is not set, so it counts as empty")));
    Ok(block)
}

struct Expander<'a> {
    lookup: Lookup<'a>,
    unset: BTreeSet<String>,
    added_bytes: usize,
}

impl Expander<'_> {
    fn scalar(&mut self, node: &Node) -> Result<Value, Problem> {
        let Some(text) = node.text().filter(|text| text.contains('$')) else { return Ok(node.value.clone()) };
        let stands_alone = text.strip_prefix("${").and_then(split_reference).is_some_and(|(_, rest)| rest.is_empty());
        let expanded = self.text(text, 0)?.into();
        Ok(if stands_alone { Value::Variable(expanded) } else { Value::Text(expanded) })
    }

    fn text(&mut self, mut rest: &str, depth: usize) -> Result<String, Problem> {
        if depth > MAX_VARIABLE_DEPTH {
            return Err(Problem::VariableLoop);
        }
        let mut out = String::new();
        // Searching again for a brace that is not there would take quadratic time.
        let mut may_close = true;
        while let Some((before, behind)) = rest.split_once('$') {
            out.push_str(before);
            if may_close && let Some(opened) = behind.strip_prefix('{') {
                if let Some((reference, after)) = split_reference(opened) {
                    out.push_str(&self.resolve(reference, depth)?);
                    rest = after;
                    continue;
                }
                may_close = false;
            }
            out.push('$');
            rest = behind.strip_prefix('$').unwrap_or(behind);
        }
        out.push_str(rest);
        Ok(out)
    }

    fn resolve(&mut self, written: &str, depth: usize) -> Result<String, Problem> {
        let invalid = || Problem::Variable(written.to_owned());
        let reference = self.text(written, depth + 1)?;
        let (scheme, rest) = reference.split_once(':').unwrap_or(("env", &reference));
        let (name, default) = rest.split_once(":-").map_or((rest, None), |(name, default)| (name, Some(default)));
        if scheme != "env" || !is_name(name) {
            return Err(invalid());
        }
        let Some(value) = (self.lookup)(name) else {
            if default.is_none() {
                self.unset.insert(name.to_owned());
            }
            return Ok(default.unwrap_or_default().to_owned());
        };
        self.added_bytes += value.len();
        if self.added_bytes > MAX_EXPANDED_BYTES {
            return Err(Problem::ExpandsTooFar);
        }
        self.text(&value, depth + 1)
    }
}

/// Takes what follows `${`, and splits it at the brace that closes it. References may stand inside each other.
fn split_reference(opened: &str) -> Option<(&str, &str)> {
    let mut inner = 0_usize;
    for (at, brace) in opened.match_indices(['{', '}']) {
        match brace {
            "{" => inner += usize::from(opened[..at].ends_with('$')),
            _ if inner == 0 => return Some((&opened[..at], &opened[at + 1..])),
            _ => inner -= 1,
        }
    }
    None
}

fn is_name(name: &str) -> bool {
    let starts_well = name.bytes().next().is_some_and(|first| !first.is_ascii_digit());
    starts_well && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}
