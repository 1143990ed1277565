//! What can be searched for, and whether a span matches. No I/O.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use spanferry_schema::TraceId;

use crate::{Error, StoredSpan, Tag, TagValue};

/// A search. One span must meet all of its conditions; a trace is found if it has such a span.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Query {
    /// The earliest start.
    pub since: Option<SystemTime>,
    /// The latest start.
    pub until: Option<SystemTime>,
    /// The least duration.
    pub min_duration: Option<Duration>,
    /// The greatest duration.
    pub max_duration: Option<Duration>,
    /// The service's name.
    pub service: Option<String>,
    /// The span's name.
    pub operation: Option<String>,
    /// Conditions on the tags of the span, its resource and its logs.
    pub tags: Vec<TagFilter>,
    /// Text that a log's name or one of its values contains, in any letter case.
    pub log: Option<String>,
    /// Whether the span has an end, or for traces, whether the trace [is finished](crate::Trace::is_finished).
    pub finished: Option<bool>,
    /// The order of the matching spans. A trace takes the place of its first.
    pub sort: Sort,
    /// The size of a page: 20 if `None`, and at most 10,000.
    pub limit: Option<usize>,
    /// Where the last page ended.
    pub after: Option<Cursor>,
    /// Large traces that this search has dealt with. A database may leave out their spans, which saves time.
    pub(crate) settled: Vec<TraceId>,
}

/// An order of spans.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Sort {
    #[default]
    Newest,
    Oldest,
    Longest,
    Shortest,
}

/// Part of a search's result.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Page<T> {
    /// What was found.
    pub items: Vec<T>,
    /// Where to go on, if there may be more. A page that took too long ends early, even empty.
    pub next: Option<Cursor>,
}

/// A place in a search's order. It can be written as text and read back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor {
    pub(crate) key: i64,
    pub(crate) row: i64,
}

/// A condition on a tag: `key` is set, `!key` is not, or `key=value` with `=`, `!=`, `<`, `<=`, `>` or `>=`.
#[derive(Debug, Clone, PartialEq)]
pub struct TagFilter {
    pub(crate) key: String,
    pub(crate) test: Test,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Test {
    Set,
    Unset,
    /// The orderings that pass, and what is compared with.
    Compare(&'static [Option<Ordering>], String),
}

impl Sort {
    pub(crate) fn column(self) -> &'static str {
        if matches!(self, Self::Newest | Self::Oldest) { "start" } else { "duration" }
    }

    pub(crate) fn descends(self) -> bool {
        matches!(self, Self::Newest | Self::Longest)
    }

    /// Whether a search that has come to `cursor` is past this place.
    pub(crate) fn has_passed(self, place: Cursor, cursor: Cursor) -> bool {
        if self.descends() { place >= cursor } else { place <= cursor }
    }

    pub(crate) fn place(self, span: &StoredSpan) -> Cursor {
        Cursor { key: span.sort_keys[usize::from(self.column() == "duration")], row: span.row }
    }
}

pub(crate) fn unix_nanos(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos().try_into().unwrap_or(u64::MAX)
}

impl Query {
    /// Every condition but `finished`.
    pub(crate) fn is_met_by(&self, span: &StoredSpan) -> bool {
        let (start, duration) = (span.span.start_time_unix_nano, span.duration());
        self.since.is_none_or(|since| start >= unix_nanos(since))
            && self.until.is_none_or(|until| start <= unix_nanos(until))
            && self.min_duration.is_none_or(|least| duration >= least)
            && self.max_duration.is_none_or(|most| duration <= most)
            && self.service.as_ref().is_none_or(|service| span.service() == service)
            && self.operation.as_ref().is_none_or(|operation| span.span.name == *operation)
            && self.matches_tags(span)
            && self.log.as_deref().map(str::to_lowercase).is_none_or(|text| {
                span.logs()
                    .flat_map(|(_, fields)| fields)
                    .any(|(_, value)| value.to_string().to_lowercase().contains(&text))
            })
    }

    fn matches_tags(&self, span: &StoredSpan) -> bool {
        if self.tags.is_empty() {
            return true;
        }
        let mut tags = own_tags(span);
        tags.extend(span.resource_tags());
        self.tags.iter().all(|filter| {
            let mut values = tags.iter().filter(|(key, _)| *key == filter.key).map(|(_, value)| value);
            match &filter.test {
                Test::Set => values.next().is_some(),
                Test::Unset => values.next().is_none(),
                Test::Compare(passing, text) => values.any(|value| passing.contains(&compare(value, text))),
            }
        })
    }
}

/// The tags that a filter looks at, beside those of the resource.
pub(crate) fn own_tags(span: &StoredSpan) -> Vec<Tag<'_>> {
    let mut tags = span.tags();
    tags.extend(span.logs().flat_map(|(_, fields)| fields));
    tags
}

/// As numbers if both are, even in text, and integers exactly. Anything else is just equal or not.
pub(crate) fn compare(value: &TagValue, text: &str) -> Option<Ordering> {
    let own = value.to_string();
    // Text with an exponent, or too long for an integer, is more likely a hex ID than a number.
    let is_number = !matches!(value, TagValue::Text(own) if own.contains(char::is_alphabetic) || own.len() > 20);
    match (own.parse::<i128>(), text.parse::<i128>()) {
        _ if own == text => Some(Ordering::Equal),
        (Ok(own), Ok(other)) => Some(own.cmp(&other)),
        _ if is_number => own.parse::<f64>().ok()?.partial_cmp(&text.parse().ok()?),
        _ => None,
    }
}

impl TagFilter {
    /// `key=value`, whatever characters the two contain.
    pub fn equals(key: impl Into<String>, value: impl Into<String>) -> Self {
        Self { key: key.into(), test: Test::Compare(&[Some(Ordering::Equal)], value.into()) }
    }

    /// The key that a span must have to pass, with its value if only an equal one passes.
    pub(crate) fn required_tag(&self) -> Option<(&str, Option<&str>)> {
        match &self.test {
            Test::Unset => None,
            Test::Compare([Some(Ordering::Equal)], value) => Some((&self.key, Some(value))),
            Test::Set | Test::Compare(..) => Some((&self.key, None)),
        }
    }
}

impl FromStr for TagFilter {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        use Ordering::{Equal, Greater, Less};
        const OPERATORS: [(&str, &[Option<Ordering>]); 6] = [
            ("!=", &[Some(Less), Some(Greater), None]),
            ("<=", &[Some(Less), Some(Equal)]),
            (">=", &[Some(Greater), Some(Equal)]),
            ("=", &[Some(Equal)]),
            ("<", &[Some(Less)]),
            (">", &[Some(Greater)]),
        ];
        let first = OPERATORS
            .iter()
            .filter_map(|&(operator, passing)| Some((text.find(operator)?, operator, passing)))
            .min_by_key(|(at, ..)| *at);
        let (key, test) = match first {
            None => text.trim().strip_prefix('!').map_or((text, Test::Set), |key| (key, Test::Unset)),
            Some((at, operator, passing)) => {
                let value = text[at + operator.len()..].trim();
                if operator.starts_with(['<', '>']) && value.parse::<f64>().is_err() {
                    return Err(Error::Query(format!("`{operator}` compares numbers, and {value:?} is none")));
                }
                (&text[..at], Test::Compare(passing, value.into()))
            }
        };
        match key.trim() {
            "" => Err(Error::Query("a tag filter reads KEY, !KEY, or KEY=VALUE with =, !=, <, <=, > or >=".into())),
            key => Ok(Self { key: key.into(), test }),
        }
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.key, self.row)
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let cursor =
            text.split_once('.').and_then(|(key, row)| Some(Self { key: key.parse().ok()?, row: row.parse().ok()? }));
        cursor.ok_or_else(|| Error::Query("that is no place at which a page ended".into()))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Default::default() })]

        #[test]
        fn comparisons_agree_with_those_of_the_numbers(own: i64, step in -1..=1i128, as_text: bool) {
            let other = i128::from(own) + step;
            let value = if as_text { TagValue::Text(own.to_string()) } else { TagValue::Int(own) };
            for (operator, expected) in [("=", step == 0), ("!=", step != 0), ("<", step > 0), ("<=", step >= 0), (">", step < 0), (">=", step <= 0)] {
                let filter: TagFilter = format!(" n {operator} {other}").parse().unwrap();
                let Test::Compare(passing, text) = &filter.test else { panic!("{filter:?}") };
                prop_assert_eq!((filter.key.as_str(), passing.contains(&compare(&value, text))), ("n", expected));
            }
        }

        #[test]
        fn any_text_is_a_filter_with_a_key_or_an_error(text in "[a!=<> é1.]{0,6}") {
            prop_assert!(!text.parse::<TagFilter>().is_ok_and(|filter| filter.key.is_empty()));
        }
    }

    #[test]
    fn a_value_may_hold_operators_and_ids_are_not_taken_for_numbers() {
        assert_eq!("url=/a?b!=<c".parse::<TagFilter>().unwrap(), TagFilter::equals("url", "/a?b!=<c"));
        assert_eq!(compare(&TagValue::Text("12e400".into()), "99e999"), None);
        assert_eq!(compare(&TagValue::Double(1.5), "1.50"), Some(Ordering::Equal));
    }
}
