//! Made-up traces of a web shop's checkout.

use std::time::{SystemTime, UNIX_EPOCH};

use spanferry_store::otlp::common::v1::{AnyValue, KeyValue, any_value::Value};
use spanferry_store::otlp::resource::v1::Resource;
use spanferry_store::otlp::trace::v1::{ResourceSpans, ScopeSpans, Span, Status, TracesData, span::Event};

/// The service, the operation, the parent's row, and the start and end in hundredths of the trace.
type Call = (&'static str, &'static str, Option<usize>, u64, u64);

const CALLS: [Call; 8] = [
    ("storefront", "POST /checkout", None, 0, 100),
    ("cart", "GET /carts/{id}", Some(0), 3, 15),
    ("cart", "SELECT carts", Some(1), 6, 12),
    ("checkout", "PlaceOrder", Some(0), 18, 96),
    ("inventory", "Reserve", Some(3), 21, 40),
    ("payment", "Charge", Some(3), 22, 80),
    ("payment", "POST /charges", Some(5), 28, 76),
    ("email", "send confirmation", Some(3), 83, 93),
];

fn attribute(key: &str, value: Value) -> KeyValue {
    KeyValue { key: key.into(), value: Some(AnyValue { value: Some(value) }), ..Default::default() }
}

/// One trace. It has the same wire format as an OTLP request.
pub fn checkout(order: i64) -> TracesData {
    let (trace_id, ids) = (fastrand::u128(1..).to_be_bytes(), CALLS.map(|_| fastrand::u64(1..).to_be_bytes()));
    let (hundredth, declined) = (fastrand::u64(400_000..4_000_000), order % 12 == 0);
    let began = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64 - 100 * hundredth;
    let call = |((service, name, parent, start, end), id): (Call, [u8; 8])| {
        let mut span = Span {
            trace_id: trace_id.into(),
            span_id: id.into(),
            parent_span_id: parent.map(|parent| ids[parent].into()).unwrap_or_default(),
            name: name.into(),
            kind: if parent.is_some_and(|parent| CALLS[parent].0 == service) { 3 } else { 2 },
            start_time_unix_nano: began + start * hundredth,
            end_time_unix_nano: began + end * hundredth,
            attributes: vec![attribute("order.number", Value::IntValue(order))],
            ..Default::default()
        };
        if declined && service == "payment" {
            let attributes = vec![attribute("exception.message", Value::StringValue("insufficient funds".into()))];
            span.events.push(Event {
                time_unix_nano: span.end_time_unix_nano,
                name: "exception".into(),
                attributes,
                ..Default::default()
            });
            span.status = Some(Status { code: 2, message: "card declined".into() });
        }
        ResourceSpans {
            resource: Some(Resource {
                attributes: vec![attribute("service.name", Value::StringValue(service.into()))],
                ..Default::default()
            }),
            scope_spans: vec![ScopeSpans { spans: vec![span], ..Default::default() }],
            ..Default::default()
        }
    };
    TracesData { resource_spans: CALLS.into_iter().zip(ids).map(call).collect() }
}
