//! From the bytes of a file to its policies.

mod composite;
mod leaves;
mod node;
mod pattern;
mod policy;
mod scalars;
mod settings;
mod table;
mod variables;
mod yaml;

use std::collections::BTreeSet;

use spanferry_schema::text;

use self::node::{Entry, Node};
use self::table::Table;
use self::variables::Lookup;
use crate::bounds::MAX_FILE_BYTES;
use crate::{FileError, Policies};

const PROCESSOR: &str = "tail_sampling";

pub fn read(file: &[u8], lookup: Lookup<'_>) -> Result<Policies, FileError> {
    if file.len() > MAX_FILE_BYTES {
        return Err(FileError::TooLarge);
    }
    let text = text::decode(file).map_err(|_| FileError::NotText)?;
    // The parser would take a NUL for the end of the file.
    if text.contains('\0') {
        return Err(FileError::NotText);
    }
    let document = yaml::parse(&text)?;
    let mut policies = Policies::default();
    let block = variables::expand(find_block(&document)?, lookup, &mut policies.notes)?;
    let block = Table::new(&block, PROCESSOR)?;
    settings::read(&block, &mut policies)?;
    policy::read_all(&block, &mut policies)?;
    Ok(policies)
}

fn find_block(document: &Node) -> Result<&Node, FileError> {
    if settings::KEYS.iter().any(|key| document.get(key).is_some()) {
        return Ok(document);
    }
    let processors = document.get("processors").unwrap_or(document);
    let blocks = Vec::from_iter(processors.entries().iter().filter(|entry| is_named(entry, PROCESSOR)));
    let listed = processors_of_traces(document);
    let used = Vec::from_iter(blocks.iter().copied().filter(|block| listed.contains(&*block.key)));
    match if used.is_empty() { &blocks[..] } else { &used[..] } {
        [] => Err(FileError::NoBlock),
        [block] => Ok(&block.node),
        several => Err(FileError::SeveralBlocks(several.iter().map(|block| block.key.to_string()).collect())),
    }
}

fn processors_of_traces(document: &Node) -> BTreeSet<&str> {
    let pipelines = document.get("service").and_then(|service| service.get("pipelines"));
    let of_traces = pipelines.into_iter().flat_map(Node::entries).filter(|entry| is_named(entry, "traces"));
    let lists = of_traces.filter_map(|pipeline| pipeline.node.get("processors"));
    lists.flat_map(Node::items).filter_map(Node::text).collect()
}

/// The Collector names a component `kind` or `kind/name`.
fn is_named(entry: &Entry, kind: &str) -> bool {
    entry.key.split('/').next() == Some(kind)
}
