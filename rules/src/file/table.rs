//! Takes typed values out of a TOML table. Serde's errors would quote the values.

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::Problem;
use crate::limits::{MAX_ENTRIES, MAX_ID_BYTES, MAX_TEXT_BYTES};

/// A problem, and the offset in the file at which it lies.
pub struct Fault(pub usize, pub Problem);

pub struct Table<'a> {
    start: usize,
    entries: &'a DeTable<'a>,
}

/// A value, and the key by which errors name it.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    key: &'static str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Table<'a> {
    pub fn new(start: usize, entries: &'a DeTable<'a>, known: &'static [&'static str]) -> Result<Self, Fault> {
        let Some(unknown) = entries.keys().find(|key| !known.contains(&&**key.get_ref())) else {
            return Ok(Self { start, entries });
        };
        let name = unknown.get_ref().chars().take(MAX_ID_BYTES).collect();
        Err(Fault(unknown.span().start, Problem::UnknownKey { name, known }))
    }

    pub fn fault(&self, problem: Problem) -> Fault {
        Fault(self.start, problem)
    }

    pub fn get(&self, key: &'static str) -> Option<Entry<'a>> {
        self.entries.get(key).map(|value| Entry { key, value })
    }

    /// `needed` says in words what is missing.
    pub fn require(&self, key: &'static str, needed: &'static str) -> Result<Entry<'a>, Fault> {
        self.get(key).ok_or_else(|| self.fault(Problem::Missing(needed)))
    }

    /// The tables under the headings `[[kind]]`.
    pub fn rules(&self, kind: &'static str, known: &'static [&'static str]) -> Result<Vec<Self>, Fault> {
        let Some(entry) = self.get(kind) else { return Ok(Vec::new()) };
        let DeValue::Array(rules) = entry.raw() else { return Err(entry.fault(Problem::NotRules(kind))) };
        let open = |rule: &'a Spanned<DeValue<'a>>| match rule.get_ref() {
            DeValue::Table(entries) => Self::new(rule.span().start, entries, known),
            _ => Err(entry.fault(Problem::NotRules(kind))),
        };
        rules.iter().map(open).collect()
    }
}

impl<'a> Entry<'a> {
    pub fn raw(self) -> &'a DeValue<'a> {
        self.value.get_ref()
    }

    pub fn fault(self, problem: Problem) -> Fault {
        Fault(self.value.span().start, problem)
    }

    pub fn must_be(self, expected: &'static str) -> Fault {
        self.fault(Problem::WrongValue { key: self.key, expected })
    }

    pub fn text(self) -> Result<String, Fault> {
        match self.raw() {
            DeValue::String(text) if text.len() > MAX_TEXT_BYTES => Err(self.fault(Problem::TooLong(self.key))),
            DeValue::String(text) => Ok(text.to_string()),
            _ => Err(self.must_be("a string in quotes")),
        }
    }

    pub fn integer(self) -> Result<i64, Fault> {
        let parsed = match self.raw() {
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix()).ok(),
            _ => None,
        };
        parsed.ok_or_else(|| self.must_be("a whole number, without quotes"))
    }

    pub fn boolean(self) -> Result<bool, Fault> {
        if let DeValue::Boolean(value) = self.raw() { Ok(*value) } else { Err(self.must_be("true or false")) }
    }

    /// Each value of a list. A single value counts as a list of one.
    pub fn each<T>(self, read: impl Fn(Self) -> Result<T, Fault>) -> Result<Vec<T>, Fault> {
        let DeValue::Array(values) = self.raw() else { return Ok(vec![read(self)?]) };
        if !(1..=MAX_ENTRIES).contains(&values.len()) {
            return Err(self.fault(Problem::ListLength(self.key)));
        }
        values.iter().map(|value| read(Self { value, ..self })).collect()
    }

    /// The entries of a table. TOML reads `url.path` without quotes as a table in a table, which is undone here.
    pub fn flattened(self) -> Result<Vec<(String, Self)>, Fault> {
        let DeValue::Table(entries) = self.raw() else {
            return Err(self.must_be(r#"a table, such as { "url.path" = "/health" }"#));
        };
        if entries.is_empty() {
            return Err(self.fault(Problem::ListLength(self.key)));
        }
        let mut all = Vec::new();
        for (key, value) in entries {
            let key = key.get_ref();
            let entry = Self { value, ..self };
            if key.len() > MAX_TEXT_BYTES {
                return Err(entry.fault(Problem::TooLong(self.key)));
            }
            match entry.raw() {
                DeValue::Table(_) => {
                    all.extend(entry.flattened()?.into_iter().map(|(inner, entry)| (format!("{key}.{inner}"), entry)));
                }
                _ => all.push((key.to_string(), entry)),
            }
        }
        Ok(all)
    }
}
