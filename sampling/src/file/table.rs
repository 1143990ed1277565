//! Typed values out of a map. As in the Collector, one that is left out is zero, false or empty.

use std::time::Duration;

use super::node::{Node, Value};
use super::{scalars, yaml};
use crate::error::hint;
use crate::{FileError, Problem};

pub struct Table(Node);

impl Table {
    /// `key` is the one that the map stands under.
    pub fn new(node: &Node, key: &'static str) -> Result<Self, FileError> {
        let node = structured(node);
        match node.value {
            Value::Map(_) | Value::Null => Ok(Self(node)),
            _ => Err(Problem::WrongValue { key, expected: "made of keys with values" }.at(node.line)),
        }
    }

    /// Refuses any other key.
    pub fn only(&self, known: &[&str]) -> Result<(), FileError> {
        let Some(entry) = self.0.entries().iter().find(|entry| !known.contains(&&*entry.key)) else { return Ok(()) };
        Err(Problem::UnknownKey { name: entry.key.to_string(), hint: hint(&entry.key, known) }.at(entry.node.line))
    }

    pub fn has(&self, key: &str) -> bool {
        self.get(key).is_some()
    }

    /// The problem, on the key's line if it has one.
    pub fn error(&self, key: &str, problem: Problem) -> FileError {
        problem.at(self.0.get(key).unwrap_or(&self.0).line)
    }

    pub fn wrong(&self, key: &'static str, expected: &'static str) -> FileError {
        self.error(key, Problem::WrongValue { key, expected })
    }

    pub fn missing(&self, key: &'static str) -> FileError {
        self.error(key, Problem::Missing(key))
    }

    pub fn table(&self, key: &'static str) -> Result<Self, FileError> {
        Self::new(self.get(key).unwrap_or(&Node { line: self.0.line, value: Value::Null }), key)
    }

    pub fn tables(&self, key: &'static str) -> Result<Vec<Self>, FileError> {
        let Some(node) = self.get(key) else { return Ok(Vec::new()) };
        let Value::List(items) = structured(node).value else {
            return Err(self.wrong(key, "a list, with a hyphen before each entry"));
        };
        items.iter().map(|item| Self::new(item, key)).collect()
    }

    /// A list, or one text with commas in it.
    pub fn texts(&self, key: &'static str) -> Result<Vec<String>, FileError> {
        let Some(node) = self.get(key) else { return Ok(Vec::new()) };
        let text_of = |item: &Node| item.text().or(item.is_absent().then_some("")).map(str::to_owned);
        let texts = match (structured(node).value, node.text()) {
            (Value::List(items), _) => items.iter().map(text_of).collect(),
            (_, Some("")) => Some(Vec::new()),
            (_, text) => text.map(|text| text.split(',').map(str::to_owned).collect()),
        };
        texts.ok_or_else(|| self.wrong(key, "a list of texts; put quotes around any that holds brackets or a colon"))
    }

    pub fn text(&self, key: &'static str) -> Result<String, FileError> {
        self.scalar(key, "a text", |text| Some(text.to_owned()))
    }

    pub fn boolean(&self, key: &'static str) -> Result<bool, FileError> {
        self.scalar(key, "true or false", scalars::boolean)
    }

    pub fn integer(&self, key: &'static str) -> Result<i64, FileError> {
        self.scalar(key, "a whole number", scalars::integer)
    }

    pub fn count(&self, key: &'static str) -> Result<u64, FileError> {
        self.scalar(key, "a whole number that is not negative", |text| scalars::integer(text)?.try_into().ok())
    }

    pub fn number(&self, key: &'static str) -> Result<f64, FileError> {
        self.scalar(key, "a number, such as 10 or 0.5", scalars::number)
    }

    pub fn duration(&self, key: &'static str) -> Result<Duration, FileError> {
        self.scalar(key, "a duration with a unit, such as 500ms, 30s or 1m30s", scalars::duration)
    }

    fn get(&self, key: &str) -> Option<&Node> {
        self.0.get(key).filter(|node| !node.is_absent())
    }

    fn scalar<T: Default>(
        &self,
        key: &'static str,
        expected: &'static str,
        read: impl Fn(&str) -> Option<T>,
    ) -> Result<T, FileError> {
        let Some(node) = self.get(key) else { return Ok(T::default()) };
        node.text().and_then(read).ok_or_else(|| self.wrong(key, expected))
    }
}

/// The node, or the YAML that a variable in its place holds.
fn structured(node: &Node) -> Node {
    match &node.value {
        Value::Variable(text) => yaml::parse(text).map_or_else(|_| node.clone(), |parsed| parsed.moved_to(node.line)),
        _ => node.clone(),
    }
}
