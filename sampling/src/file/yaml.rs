//! YAML as a tree of bounded size, with aliases and merge keys resolved.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use saphyr_parser::{Event, Parser, ScalarStyle, StrInput};

use super::node::{Entry, Node, Value};
use crate::bounds::{MAX_DEPTH, MAX_EXPANDED_BYTES};
use crate::{FileError, Problem};

const MERGE_KEY: &str = "<<";

/// The text's only document that is not empty.
pub fn parse(text: &str) -> Result<Node, FileError> {
    let mut reader = Reader { parser: Parser::new_from_str(text), anchors: BTreeMap::new(), size: 0, deepest: 0 };
    let mut document = Node { line: 1, value: Value::Null };
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => return Ok(document),
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
            (event, line) => match reader.node(event, line, 0)? {
                node if node.is_absent() => {}
                node if document.is_absent() => document = node,
                _ => return Err(Problem::SecondDocument.at(line)),
            },
        }
    }
}

struct Reader<'a> {
    parser: Parser<'a, StrInput<'a>>,
    anchors: BTreeMap<usize, Anchored>,
    /// Roughly the bytes so far, had each alias been written out.
    size: usize,
    /// The greatest depth within the node that is being read, likewise.
    deepest: usize,
}

struct Anchored {
    node: Node,
    size: usize,
    height: usize,
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> Result<(Event<'a>, usize), FileError> {
        match self.parser.next_event() {
            Some(Ok((event, span))) => Ok((event, span.start.line())),
            Some(Err(error)) => Err(Problem::Syntax(error.info().to_owned()).at(error.marker().line())),
            None => Ok((Event::StreamEnd, 1)),
        }
    }

    fn node(&mut self, event: Event<'a>, line: usize, depth: usize) -> Result<Node, FileError> {
        let size_before = self.size;
        let deepest_before = std::mem::take(&mut self.deepest);
        self.grow(2, depth, line)?;
        let (value, anchor) = match event {
            Event::Scalar(text, style, anchor, _) => {
                self.grow(text.len(), depth, line)?;
                let is_null = style == ScalarStyle::Plain && matches!(&*text, "" | "~" | "null" | "Null" | "NULL");
                (if is_null { Value::Null } else { Value::Text(text.into()) }, anchor)
            }
            Event::SequenceStart(anchor, _) => (self.list(depth + 1)?, anchor),
            Event::MappingStart(anchor, _) => (self.map(depth + 1)?, anchor),
            Event::Alias(anchor) => (self.alias(anchor, line, depth)?, 0),
            _ => return Err(syntax("a value is missing", line)),
        };
        let node = Node { line, value };
        if anchor != 0 {
            let anchored = Anchored { node: node.clone(), size: self.size - size_before, height: self.deepest - depth };
            self.anchors.insert(anchor, anchored);
        }
        self.deepest = self.deepest.max(deepest_before);
        Ok(node)
    }

    fn grow(&mut self, size: usize, depth: usize, line: usize) -> Result<(), FileError> {
        self.size += size;
        self.deepest = self.deepest.max(depth);
        if depth > MAX_DEPTH {
            return Err(Problem::TooDeep.at(line));
        }
        if self.size > MAX_EXPANDED_BYTES {
            return Err(Problem::ExpandsTooFar.at(line));
        }
        Ok(())
    }

    fn alias(&mut self, anchor: usize, line: usize, depth: usize) -> Result<Value, FileError> {
        let anchored =
            self.anchors.get(&anchor).ok_or_else(|| syntax("an alias stands inside its own anchor", line))?;
        let value = anchored.node.value.clone();
        self.grow(anchored.size, depth + anchored.height, line)?;
        Ok(value)
    }

    fn list(&mut self, depth: usize) -> Result<Value, FileError> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(Value::List(items.into())),
                (event, line) => items.push(self.node(event, line, depth)?),
            }
        }
    }

    fn map(&mut self, depth: usize) -> Result<Value, FileError> {
        let mut entries = Vec::new();
        let mut merged = Vec::new();
        let mut keys = BTreeSet::new();
        loop {
            let (event, line) = self.next()?;
            if event == Event::MappingEnd {
                break;
            }
            let key = match self.node(event, line, depth)?.value {
                Value::Text(key) => key,
                Value::Null => Rc::from("null"),
                _ => return Err(syntax("a key is a list or a map", line)),
            };
            if !keys.insert(Rc::clone(&key)) {
                return Err(Problem::RepeatedKey(key.to_string()).at(line));
            }
            let (event, _) = self.next()?;
            let node = self.node(event, line, depth)?;
            match &*key {
                MERGE_KEY => merged = entries_to_merge(&node)?,
                _ => entries.push(Entry { key, node }),
            }
        }
        // A map's own keys win, and then those of earlier sources.
        entries.extend(merged.into_iter().filter(|entry| keys.insert(Rc::clone(&entry.key))));
        Ok(Value::Map(entries.into()))
    }
}

fn entries_to_merge(node: &Node) -> Result<Vec<Entry>, FileError> {
    let sources = match &node.value {
        Value::List(sources) => sources,
        _ => std::slice::from_ref(node),
    };
    let mut entries = Vec::new();
    for source in sources {
        let Value::Map(map) = &source.value else { return Err(syntax("`<<` takes only maps", node.line)) };
        entries.extend_from_slice(map);
    }
    Ok(entries)
}

fn syntax(what: &str, line: usize) -> FileError {
    Problem::Syntax(what.to_owned()).at(line)
}
