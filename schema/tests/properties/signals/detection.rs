//! Telling the signals apart.

use proptest::prelude::*;
use prost::Message;
use spanferry_schema::formats::{detect_as, detect_signal};
use spanferry_schema::{DecodeError, Encoding, Signal};

use super::generate::{Numbers, request};
use super::items::*;
use crate::model::{self, config, delimited};

proptest! {
    #![proptest_config(config())]

    #[test]
    fn logs_and_metrics_are_detected_in_both_encodings(request in request(Numbers::Finite), is_named: bool) {
        let expected = items(request.signal, &request.protobuf);
        prop_assume!(!expected.is_empty());
        let json = request.json.to_string().into_bytes();
        for (encoding, message) in [(Encoding::OtlpProto, request.protobuf), (Encoding::OtlpJson, json)] {
            let detected = detect_signal(is_named.then_some(encoding), message.clone());
            for (found, parsed) in [detected.unwrap(), detect_as(request.signal, message).unwrap()] {
                let batch = flawless(parsed);
                prop_assert_eq!((found, batch.signal()), (encoding, request.signal));
                prop_assert_eq!(&items_of(&batch), &expected);
            }
        }
    }

    #[test]
    fn traces_stay_traces_even_if_every_span_is_invalid(mut request in model::request(), is_valid: bool) {
        let scopes = request.resource_spans.iter_mut().flat_map(|resource| &mut resource.scope_spans);
        let spans = Vec::from_iter(scopes.flat_map(|scope| &mut scope.spans));
        let count = spans.len();
        if !is_valid {
            spans.into_iter().for_each(|span| span.trace_id.clear());
        }
        for message in [request.encode_to_vec(), serde_json::to_vec(&request).unwrap()] {
            let (_, parsed) = detect_signal(None, message).unwrap();
            let refused = parsed.refused.map_or(0, |refused| refused.spans as usize);
            prop_assert_eq!((parsed.batch.signal(), parsed.batch.len() + refused), (Signal::Traces, count));
        }
    }
}

#[test]
fn protobuf_that_is_valid_as_logs_and_as_metrics_is_ambiguous() {
    // An empty body, or a gauge with an empty point.
    let message = [1, 5, 2, 2, 1].iter().fold(Vec::new(), |inner, &number| delimited(number, &inner));
    let error = detect_signal(None, message.clone()).unwrap_err();
    assert_eq!(error, DecodeError::AmbiguousSignal(Signal::Logs, Signal::Metrics));
    assert_eq!(detect_as(Signal::Logs, message).unwrap().1.batch.len(), 1);
}

#[test]
fn json_is_judged_as_the_signal_that_it_names() {
    let (_, empty) = detect_signal(None, r#"{"resource_metrics": []}"#).unwrap();
    assert_eq!(empty.batch.signal(), Signal::Metrics);
    let error = detect_signal(None, r#"{"resourceLogs": [{"scopeLogs": 5}]}"#).unwrap_err();
    assert!(error.to_string().contains("`scopeLogs`"), "{error}");
}
