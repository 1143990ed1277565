//! One numbered item as a request of any signal. Requests that are joined are one request.

use spanferry_schema::{Batch, Signal};

use super::pieces;
use super::topic::{self, SpanNumber};

fn field(number: u8, value: &[u8]) -> Vec<u8> {
    [&[number << 3 | 2, value.len() as u8], value].concat()
}

/// The number 0 makes it invalid. A data point has its number as its time.
pub fn encode(signal: Signal, number: SpanNumber, resource: u8) -> Vec<u8> {
    let trace_id = u128::from(topic::trace(number) + 1).to_be_bytes();
    let id = number.to_be_bytes();
    let (resource, item) = match signal {
        Signal::Traces => {
            let status = field(15, &[3 << 3, pieces::status(number)]);
            (field(3, &[b'a' + resource]), [status, field(1, &trace_id), field(2, &id)].concat())
        }
        Signal::Logs if number == 0 => (Vec::new(), field(1, &[])),
        Signal::Logs => (field(3, &[b'a' + resource]), field(10, &id)),
        _ => {
            let time = if number == 0 { field(3, &[]) } else { [&[3 << 3 | 1][..], &number.to_le_bytes()].concat() };
            let point = [&time[..], &[6 << 3 | 1], &id].concat();
            (field(1, &field(1, &field(1, &[b'a' + resource]))), field(5, &field(1, &point)))
        }
    };
    field(1, &[resource, field(2, &field(2, &item))].concat())
}

pub fn numbers(batch: &Batch) -> Vec<SpanNumber> {
    // `encode` puts the number last.
    batch.parts().map(|parts| u64::from_be_bytes(*parts.span.last_chunk().unwrap())).collect()
}
