//! A search as SQL. The database narrows by time, duration, service and operation, and to the rows that the
//! filters of tags leave open.

use std::time::Duration;

use super::tag_filters::OpenRows;
use super::{Cell, Row};
use crate::cells::{bytes, key, nanos};
use crate::logs::rows::SELECT_LOGS;
use crate::query::unix_nanos;
use crate::rows::SELECT_SPANS;
use crate::tables::Stretch;
use crate::{Cursor, LogQuery, Query};

/// After a column, it keeps both databases from using the column's index.
const WITHOUT_INDEX: &str = " + 0";

/// The database's part of a search.
pub struct Plan {
    /// It calls the table `s`, and ends in a `WHERE` clause.
    select: &'static str,
    /// Such as `s.start >=`. Those without a value do not apply.
    conditions: Vec<(&'static str, Option<Cell>)>,
    sort_column: &'static str,
    descends: bool,
}

impl Plan {
    pub fn for_spans(query: &Query) -> Self {
        let duration = |duration: Duration| nanos(duration.as_nanos().try_into().unwrap_or(u64::MAX));
        let name = match (&query.service, &query.operation) {
            (Some(service), Some(operation)) => ("s.operation_key =", Some(key(&[service, operation]))),
            (service, _) => ("s.service_key =", service.as_ref().map(|service| key(&[service]))),
        };
        let mut conditions = vec![
            name,
            ("s.start >=", query.since.map(unix_nanos).map(nanos)),
            ("s.start <=", query.until.map(unix_nanos).map(nanos)),
            ("s.duration >=", query.min_duration.map(duration)),
            ("s.duration <=", query.max_duration.map(duration)),
        ];
        conditions.extend(query.settled.iter().map(|id| ("s.trace_id <>", Some(bytes(id.to_bytes())))));
        Self { select: SELECT_SPANS, conditions, sort_column: query.sort.column(), descends: query.sort.descends() }
    }

    pub fn for_logs(query: &LogQuery) -> Self {
        let service = query.service.as_ref().map(|service| key(&[service]));
        let conditions = vec![
            ("s.trace_id =", query.trace_id.map(|id| bytes(id.to_bytes()))),
            // SQLite might choose this index over that of traces, which is far narrower.
            ("s.service_key =", service.filter(|_| query.trace_id.is_none())),
            ("s.severity >=", query.min_severity.map(|severity| Cell::Int(severity.number().into()))),
            ("s.moment >=", query.since.map(unix_nanos).map(nanos)),
            ("s.moment <=", query.until.map(unix_nanos).map(nanos)),
        ];
        Self { select: SELECT_LOGS, conditions, sort_column: "moment", descends: !query.oldest_first }
    }

    pub fn sql(&self, stretch: Stretch) -> (String, Row) {
        let (clauses, parameters) = self.clauses(stretch, "");
        (format!("{}{clauses}", self.select), parameters)
    }

    /// Only for spans.
    pub fn sql_within(&self, rows: &OpenRows, stretch: Stretch) -> (String, Row) {
        match rows {
            OpenRows::Many(condition) => {
                let (clauses, parameters) = self.clauses(stretch, "");
                (format!("{} AND {condition}{clauses}", self.select), parameters)
            }
            OpenRows::Few(select) => {
                let (clauses, parameters) = self.clauses(stretch, WITHOUT_INDEX);
                let chosen = format!("SELECT s.id FROM ({select}) s WHERE TRUE{clauses}");
                (format!("{} AND s.id IN ({chosen}) {}", self.select, self.order(WITHOUT_INDEX)), parameters)
            }
        }
    }

    /// The conditions, the order and the limit. `suffix` follows each column that is a number.
    fn clauses(&self, stretch: Stretch, suffix: &str) -> (String, Row) {
        let mut sql = String::new();
        let mut parameters = Row::new();
        for (condition, value) in &self.conditions {
            let Some(value) = value else { continue };
            parameters.push(value.clone());
            let suffix = if matches!(value, Cell::Int(_)) { suffix } else { "" };
            sql += &format!(" AND {} ${}", condition.replacen(' ', &format!("{suffix} "), 1), parameters.len());
        }
        if let Some(Cursor { key, row }) = stretch.after {
            parameters.extend([Cell::Int(key), Cell::Int(row)]);
            let column = self.sort_column;
            let beyond = if self.descends { "<" } else { ">" };
            let last = parameters.len();
            sql += &format!(" AND (s.{column}{suffix}, s.id{suffix}) {beyond} (${}, ${last})", last - 1);
        }
        (format!("{sql} {} LIMIT {}", self.order(suffix), stretch.count), parameters)
    }

    fn order(&self, suffix: &str) -> String {
        let direction = if self.descends { "DESC" } else { "ASC" };
        format!("ORDER BY s.{}{suffix} {direction}, s.id{suffix} {direction}", self.sort_column)
    }
}
