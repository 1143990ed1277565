//! Refusals that callers treat apart from the rest.

use spanferry_schema::StoreError;

/// The words of Prometheus and of Mimir for a sample that is older than its series' newest.
const OUT_OF_ORDER: [&str; 2] = ["out of order sample", "err-mimir-sample-out-of-order"];
/// Prometheus answers these with a 500, although no retry can change them. The first is about delta metrics.
const UNSUPPORTED: [&str; 2] = ["invalid temporality and type combination", "resulted in empty name"];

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

/// Whether the server has no such path or method, as when it does not take the signal.
pub fn is_not_served(error: &StoreError) -> bool {
    let StoreError::Unavailable { reason, .. } = error else { return false };
    ["HTTP 404", "gRPC Unimplemented"].iter().any(|start| reason.starts_with(start))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::answer::Answer;

    fn error(status: u16, body: &str) -> StoreError {
        Answer { status: status.try_into().unwrap(), body: body.into(), ..Answer::default() }.judge_http().unwrap_err()
    }

    #[test]
    fn the_answers_of_prometheus_are_told_apart() {
        let delta = "invalid temporality and type combination for metric \"orders\"";
        assert_eq!(MetricsRefusal::of(&error(400, "out of order sample\n")), Some(MetricsRefusal::OutOfOrder));
        assert_eq!(MetricsRefusal::of(&error(500, delta)), Some(MetricsRefusal::Unsupported));
        let both = format!("out of order sample\n{delta}");
        assert_eq!(MetricsRefusal::of(&error(400, &both)), Some(MetricsRefusal::Unsupported));
        // A wider out-of-order window cures the first, so it has to wait.
        for (status, body) in [(400, "out of bounds"), (503, "out of order sample"), (500, "")] {
            assert_eq!(MetricsRefusal::of(&error(status, body)), None);
        }
    }

    #[test]
    fn only_a_missing_path_or_method_is_not_served() {
        let headers = tonic::Status::unimplemented("").into_http::<()>().headers().clone();
        assert!(is_not_served(&Answer { headers, ..Answer::default() }.judge_grpc().unwrap_err()));
        assert!(is_not_served(&error(404, "")));
        assert!(!is_not_served(&error(503, "HTTP 404")));
    }
}
