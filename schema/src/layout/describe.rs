//! Names an item in a message. A log's body and all attributes are left out, since they may hold secrets.

use crate::descriptor::{logs, metrics};
use crate::{Signal, wire};

const SHOWN_BYTES: usize = 100;

/// It says as much as can be read. `metric` is that of a data point, if it is known.
pub fn describe(signal: Signal, item: &[u8], metric: &[u8]) -> String {
    let id = |number| hex::encode(shown(item, number));
    match signal {
        Signal::Traces => format!("span {:?} (trace {}, span {})", text(item, 5), id(1), id(2)),
        Signal::Logs => {
            let times = [logs::TIME_FIELD, logs::OBSERVED_TIME_FIELD].map(|number| wire::find_fixed64(item, number));
            let time = time(times.into_iter().find(|&time| time != 0).unwrap_or(0));
            match id(logs::TRACE_ID_FIELD) {
                trace if trace.is_empty() => format!("the log record of {time}"),
                trace => format!("the log record of {time} (trace {trace})"),
            }
        }
        Signal::Metrics => {
            let time = time(wire::find_fixed64(item, metrics::TIME_FIELD));
            match text(metric, metrics::NAME_FIELD) {
                name if name.is_empty() => format!("the data point of {time}"),
                name => format!("the data point of {time} in {name:?}"),
            }
        }
    }
}

pub fn metric(metric: &[u8]) -> String {
    format!("the metric {:?}", text(metric, metrics::NAME_FIELD))
}

fn shown(message: &[u8], number: u32) -> &[u8] {
    let value = wire::find(message, number).unwrap_or_default();
    &value[..value.len().min(SHOWN_BYTES)]
}

fn text(message: &[u8], number: u32) -> String {
    String::from_utf8_lossy(shown(message, number)).into_owned()
}

fn time(nanos: u64) -> jiff::Timestamp {
    jiff::Timestamp::from_nanosecond(nanos.into()).unwrap_or_default()
}
