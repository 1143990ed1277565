//! A file's rules, and applying them to a batch.

use std::fmt;
use std::sync::Arc;

use parking_lot::RwLock;
use spanferry_schema::edit::Editor;
use spanferry_schema::{Batch, Signal, StoreError};

use crate::additions::Addition;
use crate::changes::Changes;
use crate::drops::{DropCheck, Drops};
use crate::editor::BatchEditor;
use crate::limits::MAX_GROWTH_BYTES;
use crate::{RulesError, file};

/// The rules of one file. Clones share them, and follow a [replacement](Rules::replace).
#[derive(Clone)]
pub struct Rules(Arc<RwLock<Arc<RuleSet>>>);

pub(crate) struct RuleSet {
    pub drops: Drops,
    pub changes: Changes,
    pub additions: Vec<Addition>,
}

/// A batch after the rules.
#[derive(Debug)]
#[non_exhaustive]
pub struct Applied {
    /// What is left, which may be nothing. If no rule matched, it has the very bytes that were given.
    pub batch: Batch,
    /// One entry for each rule that dropped anything.
    pub dropped: Vec<Dropped>,
}

/// What one rule dropped from a batch.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dropped {
    /// The rule's `id`.
    pub rule: Arc<str>,
    /// How many spans or log records.
    pub items: u64,
}

impl Rules {
    /// Reads the text of a rules file. `hash_key` is needed only if a rule hashes.
    pub fn parse(text: &str, hash_key: Option<&str>) -> Result<Self, RulesError> {
        let set = file::parse(text, hash_key)?;
        Ok(Self(Arc::new(RwLock::new(Arc::new(set)))))
    }

    /// Has these rules and their clones become `other`. A batch gets either all of the old ones or all of the new.
    pub fn replace(&self, other: &Self) {
        let set = other.current();
        *self.0.write() = set;
    }

    /// The `id` of each rule that can drop items of this signal.
    pub fn drop_ids(&self, signal: Signal) -> Vec<Arc<str>> {
        let set = self.current();
        let rules = set.drops.rules.iter().filter(|rule| rule.signals.contains(&signal));
        rules.map(|rule| Arc::clone(&rule.id)).collect()
    }

    /// Drops and changes what the rules match. It fails only for a batch that they would make far larger.
    pub fn apply(&self, batch: Batch) -> Result<Applied, StoreError> {
        let set = self.current();
        if set.changes.is_empty() && set.additions.is_empty() {
            let (batch, dropped) = set.drop_items(batch);
            return Ok(Applied { batch, dropped });
        }
        // One walk does for a batch from which nothing is dropped. It ends at the first sign that something may be.
        let mut editor = set.editor(&batch, DropCheck::new(&set.drops, batch.signal()));
        let edited = edit(&batch, &mut editor);
        if !editor.has_given_up() {
            return Ok(Applied { batch: edited?.unwrap_or(batch), dropped: Vec::new() });
        }
        let (batch, dropped) = set.drop_items(batch);
        let edited = edit(&batch, &mut set.editor(&batch, None))?;
        Ok(Applied { batch: edited.unwrap_or(batch), dropped })
    }

    fn current(&self) -> Arc<RuleSet> {
        Arc::clone(&self.0.read())
    }
}

impl RuleSet {
    fn drop_items(&self, batch: Batch) -> (Batch, Vec<Dropped>) {
        let found = self.drops.find(&batch);
        if found.is_empty() {
            return (batch, Vec::new());
        }
        let mut is_kept = vec![true; batch.len()];
        let mut dropped =
            Vec::from_iter(self.drops.rules.iter().map(|rule| Dropped { rule: Arc::clone(&rule.id), items: 0 }));
        for (item, rule) in found {
            is_kept[item] = false;
            dropped[rule].items += 1;
        }
        dropped.retain(|by_rule| by_rule.items > 0);
        (batch.filter(|index| is_kept[index]), dropped)
    }

    fn editor<'a>(&'a self, batch: &Batch, drop_check: Option<DropCheck<'a>>) -> BatchEditor<'a> {
        BatchEditor::new(&self.changes, &self.additions, drop_check, batch.otlp().len())
    }
}

fn edit<'a>(batch: &'a Batch, editor: &mut BatchEditor<'a>) -> Result<Option<Batch>, StoreError> {
    let edited = batch.edit(editor);
    if editor.ran_out_of_room() {
        let growth = MAX_GROWTH_BYTES >> 20;
        let cause = format!("the rules would double the request and add over {growth} MiB; send smaller batches");
        return Err(StoreError::TooLarge(cause));
    }
    edited.map_err(|error| StoreError::TooLarge(format!("after the rules, {error}")))
}

/// It shows neither the key nor a pattern.
impl fmt::Debug for Rules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Rules")
    }
}
