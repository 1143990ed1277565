//! Fitting the rows to a table that someone else may have created.

use spanferry_schema::Signal;

use super::Table;
use super::definitions::Definition;
use crate::clickhouse::ClickHouse;
use crate::clickhouse::failure::Failure;
use crate::clickhouse::rows::LogColumns;
use crate::clickhouse::rows::binary::{put_length, put_string};

/// How rows are inserted into one table.
pub struct Layout {
    pub statement: String,
    /// The columns' names and types, with which ClickHouse refuses rows for a table that was altered meanwhile.
    pub header: Vec<u8>,
    pub logs: LogColumns,
    pub is_replicated: bool,
    pub is_distributed: bool,
}

impl ClickHouse {
    pub(in crate::clickhouse) async fn fit(&self, signal: Signal, table: &Table) -> Result<Layout, Failure> {
        let definition = Definition::of(signal);
        let name = definition.name;
        let sql = format!(
            "SELECT name, type FROM system.columns \
             WHERE database = {{database:String}} AND table = '{name}' AND default_kind IN ('', 'DEFAULT', 'EPHEMERAL')"
        );
        let found = self.texts::<2>(&sql).await?;
        let mut logs = LogColumns::default();
        let mut names = Vec::new();
        let mut types = Vec::new();
        for &(column, wanted) in definition.columns {
            let actual = found.iter().find(|[other, _]| other == column).map(|[_, kind]| kind.as_str());
            match (column, actual) {
                ("EventName", None) => logs.lacks_event_name = true,
                ("TraceFlags", Some("UInt32")) => logs.has_wide_flags = true,
                ("SeverityNumber", Some("Int32")) => logs.has_wide_severity = true,
                ("Duration", Some("Int64")) => {}
                (_, Some(actual)) if wire_type(actual) == wire_type(wanted) => {}
                _ => {
                    let state = actual.map_or("missing".into(), |actual| format!("of type {actual}"));
                    return Err(Failure::Unusable(format!(
                        "the column {column} of {name} is {state}; make it {wanted}, or name another database"
                    )));
                }
            }
            names.extend(actual.and(Some(column)));
            types.extend(actual);
        }
        let mut header = Vec::new();
        put_length(&mut header, names.len());
        names.iter().chain(&types).for_each(|text| put_string(&mut header, text.as_bytes()));
        let into = self.address.table(name);
        let statement = format!("INSERT INTO {into} (`{}`) FORMAT RowBinaryWithNamesAndTypes", names.join("`, `"));
        Ok(Layout {
            statement,
            header,
            logs,
            is_replicated: table.is_replicated(),
            is_distributed: table.engine == "Distributed",
        })
    }
}

/// A type without what makes no difference to RowBinary: dictionaries and time zones.
fn wire_type(kind: &str) -> String {
    let kind = kind.replace("LowCardinality(String)", "String");
    match (kind.find(", '"), kind.rfind('\'')) {
        (Some(start), Some(end)) => format!("{}{}", &kind[..start], &kind[end + 1..]),
        _ => kind,
    }
}
