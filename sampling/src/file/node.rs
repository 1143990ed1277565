//! The tree that a file is read into. Cloning a part of it is cheap.

use std::rc::Rc;

#[derive(Clone)]
pub struct Node {
    /// For the value of a key, that of the key.
    pub line: usize,
    pub value: Value,
}

/// Numbers and booleans stay text until a key says which it needs.
#[derive(Clone)]
pub enum Value {
    Null,
    Text(Rc<str>),
    /// The text of a variable that stood alone. Where a list or a map is needed, it is read as YAML.
    Variable(Rc<str>),
    List(Rc<[Node]>),
    Map(Rc<[Entry]>),
}

#[derive(Clone)]
pub struct Entry {
    pub key: Rc<str>,
    pub node: Node,
}

impl Node {
    /// Whether it counts as left out.
    pub fn is_absent(&self) -> bool {
        match &self.value {
            Value::Null => true,
            Value::Variable(text) => text.is_empty(),
            _ => false,
        }
    }

    pub fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Text(text) | Value::Variable(text) => Some(text),
            _ => None,
        }
    }

    /// None, unless it is a list.
    pub fn items(&self) -> &[Node] {
        if let Value::List(items) = &self.value { items } else { &[] }
    }

    /// None, unless it is a map.
    pub fn entries(&self) -> &[Entry] {
        if let Value::Map(entries) = &self.value { entries } else { &[] }
    }

    pub fn get(&self, key: &str) -> Option<&Node> {
        self.entries().iter().find(|entry| *entry.key == *key).map(|entry| &entry.node)
    }

    /// A copy in which `change` has replaced each node that is neither a list nor a map.
    pub fn map_scalars<E>(&self, change: &mut impl FnMut(&Node) -> Result<Value, E>) -> Result<Node, E> {
        let value = match &self.value {
            Value::List(items) => {
                Value::List(items.iter().map(|item| item.map_scalars(change)).collect::<Result<_, E>>()?)
            }
            Value::Map(entries) => {
                let changed =
                    |entry: &Entry| Ok(Entry { key: Rc::clone(&entry.key), node: entry.node.map_scalars(change)? });
                Value::Map(entries.iter().map(changed).collect::<Result<_, E>>()?)
            }
            _ => change(self)?,
        };
        Ok(Node { line: self.line, value })
    }

    /// Puts it and all that it holds on one line.
    pub fn moved_to(&self, line: usize) -> Node {
        let value = match &self.value {
            Value::List(items) => Value::List(items.iter().map(|item| item.moved_to(line)).collect()),
            Value::Map(entries) => {
                let moved = |entry: &Entry| Entry { key: Rc::clone(&entry.key), node: entry.node.moved_to(line) };
                Value::Map(entries.iter().map(moved).collect())
            }
            scalar => scalar.clone(),
        };
        Node { line, value }
    }
}
