//! Refusals that callers treat apart from the rest.

use spanferry_schema::{Outage, StoreError};

/// What each of Mimir's messages names its cause with.
pub const MIMIR: &str = "err-mimir-";
pub const MIMIR_OUT_OF_ORDER: &str = "err-mimir-sample-out-of-order";
/// The words of Prometheus and of Mimir for a sample that is older than its series' newest.
const OUT_OF_ORDER: [&str; 2] = ["out of order sample", MIMIR_OUT_OF_ORDER];
/// Prometheus answers these with a 500, although no retry can change them. The first is about delta metrics.
const UNSUPPORTED: [&str; 7] = [
    "invalid temporality and type combination",
    "resulted in empty name",
    "resulted in invalid name",
    "label name is empty",
    "contains only underscores",
    "unsupported exemplar value type",
    "cannot convert exponential to native histogram",
];

/// A refusal of metrics that waiting cannot cure. The backend has to be up to give it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum MetricsRefusal {
    /// The backend has a later sample of one of the series.
    OutOfOrder,
    /// It does not store one of the metrics.
    Unsupported,
}

impl MetricsRefusal {
    /// Which of them the error is, by the backend's words.
    pub fn of(error: &StoreError) -> Option<Self> {
        let says = |reason: &str, phrases: &[&str]| phrases.iter().any(|phrase| reason.contains(phrase));
        match error {
            StoreError::Rejected(reason) | StoreError::Unavailable { reason, .. } if says(reason, &UNSUPPORTED) => {
                Some(Self::Unsupported)
            }
            StoreError::Rejected(reason) if says(reason, &OUT_OF_ORDER) => Some(Self::OutOfOrder),
            _ => None,
        }
    }
}

/// Whether the request may have been stored, and only its answer lost: there was none, or it came from a proxy.
pub fn may_have_been_stored(error: &StoreError) -> bool {
    let StoreError::Unavailable { outage: Outage::Failing, reason, .. } = error else { return false };
    let is_answer = reason.starts_with("HTTP ") || reason.starts_with("gRPC ");
    !is_answer || ["HTTP 502", "HTTP 504", "gRPC DeadlineExceeded"].iter().any(|start| reason.starts_with(start))
}

/// Whether the server has no such path or method, as when it does not take the signal.
pub fn is_not_served(error: &StoreError) -> bool {
    let StoreError::Unavailable { reason, .. } = error else { return false };
    ["HTTP 404", "gRPC Unimplemented"].iter().any(|start| reason.starts_with(start))
}

#[cfg(test)]
mod tests {
    use spanferry_schema::{Refusal, response};

    use super::*;
    use crate::answer::Answer;

    fn error(status: u16, body: &str) -> StoreError {
        Answer { status: status.try_into().unwrap(), body: body.into(), ..Answer::default() }.judge_http().unwrap_err()
    }

    #[test]
    fn the_answers_of_prometheus_are_told_apart() {
        let delta = "invalid temporality and type combination for metric \"orders\"";
        assert_eq!(MetricsRefusal::of(&error(400, "out of order sample\n")), Some(MetricsRefusal::OutOfOrder));
        for body in [delta, "label name is empty", "normalization for label name \"__\" resulted in invalid name \"_\""]
        {
            assert_eq!(MetricsRefusal::of(&error(500, body)), Some(MetricsRefusal::Unsupported));
        }
        let both = format!("out of order sample\n{delta}");
        assert_eq!(MetricsRefusal::of(&error(400, &both)), Some(MetricsRefusal::Unsupported));
        // A wider out-of-order window cures the first, so it has to wait.
        for (status, body) in [(400, "out of bounds"), (503, "out of order sample"), (500, "")] {
            assert_eq!(MetricsRefusal::of(&error(status, body)), None);
        }
    }

    #[test]
    fn what_mimir_has_stored_in_part_is_a_partial_success_whatever_its_count_or_status() {
        let message = "a more recent sample was ingested (err-mimir-sample-out-of-order)";
        let uncounted = response::to_protobuf(Some(&Refusal { spans: 0, reason: message.into() }));
        for (status, body) in [(200, uncounted), (400, message.into())] {
            let stored = Answer { status: status.try_into().unwrap(), body, ..Answer::default() }.judge_http().unwrap();
            assert!(stored.refused.unwrap().reason.ends_with(message));
        }
    }

    #[test]
    fn only_a_lost_answer_leaves_open_whether_a_request_was_stored() {
        assert!(may_have_been_stored(&StoreError::unavailable(Outage::Failing, "timed out after 30s")));
        assert_eq!([504, 503, 401].map(|status| may_have_been_stored(&error(status, ""))), [true, false, false]);
    }

    #[test]
    fn only_a_missing_path_or_method_is_not_served() {
        let headers = tonic::Status::unimplemented("").into_http::<()>().headers().clone();
        assert!(is_not_served(&Answer { headers, ..Answer::default() }.judge_grpc().unwrap_err()));
        assert!(is_not_served(&error(404, "")));
        assert!(!is_not_served(&error(503, "HTTP 404")));
    }
}
