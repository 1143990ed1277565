//! The attributes that are added to every resource.

use prost::Message;
use spanferry_schema::edit::{Edit, rewrite};
use spanferry_schema::otlp::common::v1::any_value::Value;
use spanferry_schema::otlp::common::v1::{AnyValue, KeyValue};
use spanferry_schema::otlp::resource::v1::Resource;

use crate::values::{self, ENTRIES};

pub struct Addition {
    pub key: String,
    /// Whether it takes the place of the sender's own.
    replaces: bool,
    /// As a field of a `Resource`.
    field: Vec<u8>,
}

impl Addition {
    pub fn new(key: String, value: Value, replaces: bool) -> Self {
        let attribute =
            KeyValue { key: key.clone(), value: Some(AnyValue { value: Some(value) }), ..KeyValue::default() };
        let field = Resource { attributes: vec![attribute], ..Resource::default() }.encode_to_vec();
        Self { key, replaces, field }
    }

    /// The resource with it, or `None` if that stays as it is.
    pub fn apply(&self, resource: &[u8]) -> Option<Vec<u8>> {
        let has_key = |attribute: &[u8]| values::key_of(attribute) == self.key.as_bytes();
        let present = || values::all(resource, ENTRIES).filter(|attribute| has_key(attribute));
        let is_settled =
            if self.replaces { present().eq(values::all(&self.field, ENTRIES)) } else { present().next().is_some() };
        if is_settled {
            return None;
        }
        let others =
            rewrite(
                resource,
                |field| if field.number == ENTRIES && has_key(field.value) { Edit::Remove } else { Edit::Keep },
            );
        Some([others.as_deref().unwrap_or(resource), &self.field].concat())
    }
}
