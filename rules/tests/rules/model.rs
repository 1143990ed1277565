//! What the rules mean, on decoded messages and with no thought of speed.

use std::collections::BTreeMap;

use regex::{NoExpand, Regex};
use spanferry_schema::otlp::common::v1::any_value::Value;
use spanferry_schema::otlp::common::v1::{AnyValue, InstrumentationScope, KeyValue};
use spanferry_schema::otlp::logs::v1::LogsData;
use spanferry_schema::otlp::metrics::v1::MetricsData;
use spanferry_schema::otlp::metrics::v1::metric::Data;
use spanferry_schema::otlp::resource::v1::Resource;
use spanferry_schema::otlp::trace::v1::TracesData;

use crate::KEY;

const PRIVATE: u32 = 0xe000;

pub type Text = &'static str;
pub type Counts = BTreeMap<String, u64>;

#[derive(Clone, PartialEq)]
pub enum Action {
    Delete,
    Hash,
    Mask(Text, Text),
    Truncate(usize),
}

pub struct Change {
    pub action: Action,
    pub key: Option<Text>,
    pub part: Option<Text>,
}

pub struct DropRule {
    pub signal: Option<Text>,
    pub service: Option<Text>,
    pub name: Option<Text>,
    pub attribute: Option<(Text, Text)>,
}

pub struct Model {
    pub drops: Vec<DropRule>,
    pub changes: Vec<Change>,
    /// A key, which gets the value `added`, and whether that replaces the sender's.
    pub addition: Option<(Text, bool)>,
}

fn glob(pattern: &str, text: &[u8]) -> bool {
    match pattern.as_bytes().first() {
        None => text.is_empty(),
        Some(b'*') => (0..=text.len()).any(|skipped| glob(&pattern[1..], &text[skipped..])),
        first => text.first() == first && glob(&pattern[1..], &text[1..]),
    }
}

fn as_text(value: &Value) -> Option<Vec<u8>> {
    match value {
        Value::StringValue(text) => Some(text.clone().into()),
        Value::BytesValue(bytes) => Some(bytes.clone()),
        Value::BoolValue(value) => Some(value.to_string().into()),
        Value::IntValue(value) => Some(value.to_string().into()),
        Value::DoubleValue(value) => Some(value.to_string().into()),
        _ => None,
    }
}

fn has(attributes: &[KeyValue], key: &str, pattern: &str) -> bool {
    let named = attributes.iter().filter(|attribute| attribute.key.eq_ignore_ascii_case(key));
    let values = named.filter_map(|attribute| attribute.value.as_ref()).flat_map(|value| match &value.value {
        Some(Value::ArrayValue(array)) => &array.values[..],
        _ => std::slice::from_ref(value),
    });
    values.filter_map(|value| as_text(value.value.as_ref()?)).any(|text| glob(pattern, &text))
}

pub fn string(key: &str, text: &str) -> KeyValue {
    let value = Some(AnyValue { value: Some(Value::StringValue(text.into())) });
    KeyValue { key: key.into(), value, ..KeyValue::default() }
}

impl Model {
    pub fn to_toml(&self) -> String {
        let line = |key: &str, value: Option<Text>| value.map_or(String::new(), |value| format!("{key} = '{value}'\n"));
        let mut text = String::from("# Generated.\n");
        for rule in &self.drops {
            text += "[[drop]]\n";
            text += &[line("signal", rule.signal), line("service", rule.service), line("name", rule.name)].concat();
            text.extend(rule.attribute.map(|(key, value)| line(&format!("attributes.{key}"), Some(value))));
        }
        for rule in &self.changes {
            text += &match rule.action {
                Action::Delete => "[[delete]]\n".into(),
                Action::Hash => "[[hash]]\n".into(),
                Action::Mask(pattern, with) => format!("[[mask]]\npattern = '{pattern}'\nwith = '{with}'\n"),
                Action::Truncate(bytes) => format!("[[truncate]]\nbytes = {bytes}\n"),
            };
            text += &[line("keys", rule.key), line("in", rule.part)].concat();
        }
        text.extend(
            self.addition
                .map(|(key, replace)| format!("[[add]]\nkey = '{key}'\nvalue = 'added'\nreplace = {replace}\n")),
        );
        text
    }

    pub fn traces(&self, data: &mut TracesData, counts: &mut Counts) {
        for resource in &mut data.resource_spans {
            for scope in &mut resource.scope_spans {
                scope
                    .spans
                    .retain(|span| self.keeps("traces", &resource.resource, &span.name, &span.attributes, counts));
                self.scope(&mut scope.scope);
                for span in &mut scope.spans {
                    self.text(&mut span.name, "names");
                    self.attributes(&mut span.attributes);
                    span.status.iter_mut().for_each(|status| self.text(&mut status.message, "status_messages"));
                    span.links.iter_mut().for_each(|link| self.attributes(&mut link.attributes));
                    for event in &mut span.events {
                        self.text(&mut event.name, "names");
                        self.attributes(&mut event.attributes);
                    }
                }
            }
            self.resource(&mut resource.resource);
        }
    }

    pub fn logs(&self, data: &mut LogsData, counts: &mut Counts) {
        for resource in &mut data.resource_logs {
            for scope in &mut resource.scope_logs {
                let records = &mut scope.log_records;
                records.retain(|log| self.keeps("logs", &resource.resource, &log.event_name, &log.attributes, counts));
                self.scope(&mut scope.scope);
                for log in records {
                    self.text(&mut log.event_name, "names");
                    self.attributes(&mut log.attributes);
                    log.body.take_if(|_| self.actions("bodies", &[]).contains(&Action::Delete));
                    log.body.iter_mut().for_each(|body| self.value(body, "bodies", &[]));
                }
            }
            self.resource(&mut resource.resource);
        }
    }

    pub fn metrics(&self, data: &mut MetricsData) {
        for resource in &mut data.resource_metrics {
            self.resource(&mut resource.resource);
            for scope in &mut resource.scope_metrics {
                self.scope(&mut scope.scope);
                for metric in &mut scope.metrics {
                    self.attributes(&mut metric.metadata);
                    let points = match &mut metric.data {
                        Some(Data::Sum(sum)) => Vec::from_iter(
                            sum.data_points.iter_mut().map(|point| (&mut point.attributes, &mut point.exemplars)),
                        ),
                        Some(Data::Histogram(histogram)) => Vec::from_iter(
                            histogram.data_points.iter_mut().map(|point| (&mut point.attributes, &mut point.exemplars)),
                        ),
                        _ => Vec::new(),
                    };
                    for (attributes, exemplars) in points {
                        self.attributes(attributes);
                        exemplars.iter_mut().for_each(|exemplar| self.attributes(&mut exemplar.filtered_attributes));
                    }
                }
            }
        }
    }

    fn keeps(
        &self,
        signal: Text,
        resource: &Option<Resource>,
        name: &str,
        own: &[KeyValue],
        counts: &mut Counts,
    ) -> bool {
        let of_resource = resource.as_ref().map_or(&[][..], |resource| &resource.attributes);
        let matches = |rule: &DropRule| {
            rule.signal.is_none_or(|only| only == signal)
                && rule.service.is_none_or(|pattern| has(of_resource, "service.name", pattern))
                && rule.name.is_none_or(|pattern| glob(pattern, name.as_bytes()))
                && rule.attribute.is_none_or(|(key, pattern)| has(own, key, pattern))
        };
        let Some(index) = self.drops.iter().position(matches) else { return true };
        *counts.entry(format!("drop-{}", index + 1)).or_default() += 1;
        false
    }

    fn resource(&self, resource: &mut Option<Resource>) {
        resource.iter_mut().for_each(|resource| self.attributes(&mut resource.attributes));
        let Some((key, replace)) = self.addition else { return };
        let attributes = &mut resource.get_or_insert_default().attributes;
        attributes.retain(|attribute| !replace || attribute.key != key);
        if attributes.iter().all(|attribute| attribute.key != key) {
            attributes.push(string(key, "added"));
        }
    }

    fn scope(&self, scope: &mut Option<InstrumentationScope>) {
        scope.iter_mut().for_each(|scope| self.attributes(&mut scope.attributes));
    }

    fn attributes(&self, attributes: &mut Vec<KeyValue>) {
        self.entries(attributes, "attributes", &[]);
    }

    /// `path` has the keys above a value.
    fn actions(&self, part: Text, path: &[String]) -> Vec<Action> {
        let is_named =
            |pattern: Text| path.iter().any(|key| glob(&pattern.to_lowercase(), key.to_lowercase().as_bytes()));
        let applies = |rule: &&Change| rule.part.is_none_or(|only| only == part) && rule.key.is_none_or(is_named);
        self.changes.iter().filter(applies).map(|rule| rule.action.clone()).collect()
    }

    fn entries(&self, entries: &mut Vec<KeyValue>, part: Text, path: &[String]) {
        entries.retain_mut(|entry| {
            let path = [path, std::slice::from_ref(&entry.key)].concat();
            entry.value.iter_mut().for_each(|value| self.value(value, part, &path));
            !self.actions(part, &path).contains(&Action::Delete)
        });
    }

    fn value(&self, value: &mut AnyValue, part: Text, path: &[String]) {
        let actions = self.actions(part, path);
        match &mut value.value {
            Some(Value::ArrayValue(array)) => array.values.iter_mut().for_each(|value| self.value(value, part, path)),
            Some(Value::KvlistValue(map)) => self.entries(&mut map.values, part, path),
            Some(value) if actions.contains(&Action::Hash) => {
                *value = Value::StringValue(hash(&as_text(value).unwrap()))
            }
            Some(Value::StringValue(text)) => *text = change_string(text, &actions),
            Some(Value::BytesValue(bytes)) => {
                *bytes = mask(bytes, &actions);
                bytes.truncate(length(&actions));
            }
            _ => {}
        }
    }

    fn text(&self, text: &mut String, part: Text) {
        let actions = self.actions(part, &[]);
        *text = if text.is_empty() || actions.contains(&Action::Delete) {
            String::new()
        } else if actions.contains(&Action::Hash) {
            hash(text.as_bytes())
        } else {
            change_string(text, &actions)
        };
    }
}

pub fn hash(text: &[u8]) -> String {
    blake3::keyed_hash(&blake3::derive_key("spanferry rules hash v1", KEY.as_bytes()), text).to_hex()[..32].into()
}

fn mask(text: &[u8], actions: &[Action]) -> Vec<u8> {
    thread_local!(static COMPILED: std::cell::RefCell<BTreeMap<Text, Regex>> = const { std::cell::RefCell::new(BTreeMap::new()) });
    actions.iter().fold(text.to_vec(), |text, action| {
        let Action::Mask(pattern, with) = action else { return text };
        COMPILED.with_borrow_mut(|compiled| {
            let regex = compiled.entry(pattern).or_insert_with(|| Regex::new(pattern).unwrap());
            unescape(&regex.replace_all(&escape(&text), NoExpand(with)))
        })
    })
}

/// Each byte that is not UTF-8 becomes a private character.
fn escape(bytes: &[u8]) -> String {
    let private = |byte: &u8| char::from_u32(PRIVATE + u32::from(*byte)).unwrap();
    bytes.utf8_chunks().flat_map(|chunk| chunk.valid().chars().chain(chunk.invalid().iter().map(private))).collect()
}

fn unescape(text: &str) -> Vec<u8> {
    let byte = |character: char| u8::try_from(u32::from(character).checked_sub(PRIVATE)?).ok();
    let bytes = |character: char| byte(character).map_or(character.to_string().into_bytes(), |byte| vec![byte]);
    text.chars().flat_map(bytes).collect()
}

fn length(actions: &[Action]) -> usize {
    let limits =
        actions.iter().filter_map(|action| if let Action::Truncate(bytes) = action { Some(*bytes) } else { None });
    limits.min().unwrap_or(usize::MAX)
}

fn change_string(text: &str, actions: &[Action]) -> String {
    let mut text = String::from_utf8(mask(text.as_bytes(), actions)).unwrap();
    while text.len() > length(actions) {
        text.pop();
    }
    text
}
