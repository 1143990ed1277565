//! Compares what was sent with what arrived: by identity, by content and, for metrics, by order.

use std::collections::{HashMap, HashSet};
use std::fmt;

use opentelemetry_proto::tonic::trace::v1::Span;

pub use crate::items::Key;
use crate::items::{self, Export, Item};
use crate::{Request, Signal};

pub fn key(span: &Span) -> Key {
    (
        u128::from_be_bytes(span.trace_id[..].try_into().unwrap()),
        u64::from_be_bytes(span.span_id[..].try_into().unwrap()),
    )
}

pub fn spans(request: &Request) -> impl Iterator<Item = &Span> {
    request.resource_spans.iter().flat_map(|resource| &resource.scope_spans).flat_map(|scope| &scope.spans)
}

pub fn spans_mut(request: &mut Request) -> impl Iterator<Item = &mut Span> {
    request.resource_spans.iter_mut().flat_map(|resource| &mut resource.scope_spans).flat_map(|scope| &mut scope.spans)
}

#[derive(Clone, Copy)]
struct Seen {
    signal: Signal,
    /// `None` if two copies differed.
    content: Option<u64>,
    copies: usize,
    /// How many items were added before its first copy.
    position: usize,
}

/// Items of any signals, which remember the order in which they were added.
#[derive(Clone, Default)]
pub struct ItemSet {
    seen: HashMap<Key, Seen>,
    added: usize,
}

/// An [`ItemSet`] that is meant for spans alone.
pub type SpanSet = ItemSet;

impl ItemSet {
    pub fn of<'a, R: Export>(requests: impl IntoIterator<Item = &'a R>) -> Self {
        let mut set = Self::default();
        requests.into_iter().for_each(|request| set.add(request.clone()));
        set
    }

    /// The items in those of `values` that are requests of this signal.
    pub fn of_decodable(signal: Signal, values: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let mut set = Self::default();
        for value in values {
            set.add_items(signal, items::decode(signal, value.as_ref()).unwrap_or_default());
        }
        set
    }

    pub fn add_encoded(&mut self, request: &[u8]) {
        self.add_encoded_as(Signal::Traces, request);
    }

    pub fn add_encoded_as(&mut self, signal: Signal, request: &[u8]) {
        self.add_items(signal, items::decode(signal, request).unwrap());
    }

    pub fn add<R: Export>(&mut self, request: R) {
        self.add_items(R::SIGNAL, request.into_items());
    }

    fn add_items(&mut self, signal: Signal, items: Vec<Item>) {
        for Item { key, content } in items {
            self.insert(key, Seen { signal, content: Some(content), copies: 1, position: self.added });
            self.added += 1;
        }
    }

    fn insert(&mut self, key: Key, copy: Seen) {
        let seen = self.seen.entry(key).or_insert(Seen { copies: 0, ..copy });
        seen.copies += copy.copies;
        seen.content = seen.content.filter(|_| seen.content == copy.content);
    }

    /// Adds the items of `other` after its own.
    pub fn extend(&mut self, other: &Self) {
        for (key, seen) in &other.seen {
            self.insert(*key, Seen { position: self.added + seen.position, ..*seen });
        }
        self.added += other.added;
    }

    pub fn remove(&mut self, other: &Self) {
        self.seen.retain(|key, _| !other.seen.contains_key(key));
    }

    pub fn only(&self, signal: Signal) -> Self {
        let mut set = self.clone();
        set.seen.retain(|_, seen| seen.signal == signal);
        set
    }

    pub fn len(&self) -> usize {
        self.seen.len()
    }

    /// Copies beyond the first.
    pub fn repeats(&self) -> usize {
        self.seen.values().map(|seen| seen.copies - 1).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.seen.is_empty()
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> + '_ {
        self.seen.keys().copied()
    }

    pub fn traces(&self) -> HashSet<u128> {
        self.keys().map(|(trace, _)| trace).collect()
    }

    /// Whether it has every item of `other`, by identity.
    pub fn covers(&self, other: &Self) -> bool {
        self.len() >= other.len() && other.seen.keys().all(|key| self.seen.contains_key(key))
    }
}

/// What became of the acknowledged items.
#[derive(Debug, Default, PartialEq)]
pub struct Audit {
    pub acknowledged: usize,
    pub delivered: usize,
    pub dead_lettered: usize,
    /// Copies beyond the first.
    pub duplicated: usize,
    /// Arrived with other content than was sent.
    pub altered: usize,
    pub lost: usize,
    /// Data points that first arrived before one of their series that was acknowledged earlier.
    pub out_of_order: usize,
}

impl Audit {
    pub fn new(acknowledged: &ItemSet, delivered: &ItemSet, dead_letters: &ItemSet) -> Self {
        let mut audit = Self { acknowledged: acknowledged.len(), ..Self::default() };
        for (key, sent) in &acknowledged.seen {
            let (arrived, count) = match (delivered.seen.get(key), dead_letters.seen.get(key)) {
                (Some(arrived), _) => (arrived, &mut audit.delivered),
                (None, Some(arrived)) => (arrived, &mut audit.dead_lettered),
                (None, None) => {
                    audit.lost += 1;
                    continue;
                }
            };
            *count += 1;
            audit.duplicated += arrived.copies - 1;
            audit.altered += usize::from(arrived.content != sent.content);
        }
        audit.out_of_order = out_of_order(acknowledged, delivered);
        audit
    }

    /// Every item arrived unchanged, at least once, and each series in order.
    #[track_caller]
    pub fn assert_nothing_lost(&self) {
        assert!(self.acknowledged > 0 && self.lost == 0 && self.altered == 0 && self.out_of_order == 0, "{self}");
    }

    #[track_caller]
    pub fn assert_exactly_once(&self) {
        self.assert_nothing_lost();
        assert_eq!(self.duplicated, 0, "{self}");
    }
}

fn out_of_order(acknowledged: &ItemSet, delivered: &ItemSet) -> usize {
    let mut points = Vec::new();
    for (key, sent) in acknowledged.seen.iter().filter(|(_, sent)| sent.signal == Signal::Metrics) {
        points.extend(delivered.seen.get(key).map(|arrived| (key.0, sent.position, arrived.position)));
    }
    points.sort_unstable();
    let mut latest_arrivals = HashMap::new();
    let mut early = 0;
    for (series, _, arrival) in points {
        let latest = latest_arrivals.entry(series).or_insert(arrival);
        early += usize::from(arrival < *latest);
        *latest = arrival.max(*latest);
    }
    early
}

impl fmt::Display for Audit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { acknowledged, delivered, dead_lettered, duplicated, altered, lost, out_of_order } = self;
        write!(
            f,
            "acknowledged {acknowledged}, delivered {delivered}, dead-lettered {dead_lettered}, \
             duplicated {duplicated}, altered {altered}, out of order {out_of_order}, lost {lost}"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::generator::{self, MetricsGenerator};

    fn audit<R: Export>(sent: &[&R], arrived: &[&R]) -> Audit {
        Audit::new(&ItemSet::of(sent.iter().copied()), &ItemSet::of(arrived.iter().copied()), &ItemSet::default())
    }

    #[test]
    fn a_series_is_out_of_order_only_if_its_first_copies_are() {
        let mut generator = MetricsGenerator::new(2);
        let [first, second] = [(); 2].map(|()| generator.request());
        let repeated = audit(&[&first, &second], &[&first, &second, &first]);
        assert_eq!(repeated, Audit { acknowledged: 40, delivered: 40, duplicated: 20, ..Audit::default() });
        assert_eq!(audit(&[&first, &second], &[&second, &first]).out_of_order, 20);
    }

    #[test]
    fn a_changed_unit_alters_the_points_of_its_metric() {
        let sent = MetricsGenerator::new(1).request();
        let mut arrived = sent.clone();
        arrived.resource_metrics[0].scope_metrics[0].metrics[2].unit = "s".into();
        assert_eq!(audit(&[&sent], &[&arrived]).altered, 2);
    }

    #[test]
    fn a_changed_log_record_is_altered_and_a_missing_one_lost() {
        let sent = generator::logs(20);
        let mut arrived = sent.clone();
        let records = &mut arrived.resource_logs[0].scope_logs[0].log_records;
        records[5].severity_text.push('!');
        records.pop();
        let expected = Audit { acknowledged: 20, delivered: 19, altered: 1, lost: 1, ..Audit::default() };
        assert_eq!(audit(&[&sent], &[&arrived]), expected);
    }
}
