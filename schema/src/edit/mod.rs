//! Changing the attributes and texts of a batch in place of decoding it. What is not changed keeps its bytes, unknown
//! fields included, and nothing is copied before the first change.

mod fields;
mod skip;
mod walk;

pub use self::fields::{Edit, Field, fields, rewrite};
use crate::{Batch, DecodeError};

/// That of the `Resource` in the message that holds its scopes.
pub const RESOURCE_FIELD: u32 = 1;

/// What an [`Editor`] is shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    /// A `KeyValue` of a resource, scope, span, event, link, log record, metric, data point or exemplar.
    Attribute,
    /// The `AnyValue` that is a log record's body.
    Body,
    /// The name of a span or an event, or a log record's event name.
    Name,
    /// The message of a span's status.
    StatusMessage,
}

/// Decides what becomes of each part of a batch that lives for `'a`.
pub trait Editor<'a> {
    /// A field that occurs twice is shown twice.
    fn edit(&mut self, part: Part, bytes: &'a [u8]) -> Edit;

    /// Whether [`Editor::finish_resource`] is to be called.
    fn finishes_resources(&self) -> bool;

    /// Takes a `Resource` whose attributes have been edited, or no bytes for a missing one, and may return another.
    fn finish_resource(&mut self, resource: &[u8]) -> Option<Vec<u8>>;

    /// Whether it is known without any work that the part would be kept. If so, [`Editor::edit`] is not called for it.
    fn surely_keeps(&self, _part: Part, _bytes: &[u8]) -> bool {
        false
    }

    /// Once this is true, the walk ends soon and its edits are discarded. It must then stay true.
    fn has_given_up(&self) -> bool {
        false
    }
}

impl Batch {
    /// The batch after the editor's changes, or `None` if it made none or gave up. It is an error to make an item
    /// invalid.
    ///
    /// The editor also sees resources, scopes and metrics that have no items, since their bytes are in the batch too.
    pub fn edit<'a>(&'a self, editor: &mut impl Editor<'a>) -> Result<Option<Self>, DecodeError> {
        let tables = self.signal.tables();
        let Some(request) = walk::edit_message(tables, tables.request, &self.bytes, editor) else { return Ok(None) };
        if editor.has_given_up() {
            return Ok(None);
        }
        let edited = Self::parse_as(self.signal, request)?.batch;
        if edited.len() != self.len() {
            return Err(DecodeError::NotProtobuf("an edit made an item invalid"));
        }
        Ok(Some(edited.with_forwarded(self.forwarded().clone())))
    }
}
