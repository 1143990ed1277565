/// Spans, or items of another signal, that were refused for good while the rest of their batch passed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Refusal {
    /// How many.
    pub spans: u64,
    /// Why the first one was.
    pub reason: String,
}

impl Refusal {
    pub(crate) fn count(refusal: &mut Option<Self>, reason: impl FnOnce() -> String) {
        refusal.get_or_insert_with(|| Self { spans: 0, reason: reason() }).spans += 1;
    }

    /// Adds up the refusals of two stages.
    pub fn join(first: Option<Self>, second: Option<Self>) -> Option<Self> {
        match (first, second) {
            (Some(first), Some(second)) => {
                Some(Self { spans: first.spans + second.spans, reason: format!("{}; {}", first.reason, second.reason) })
            }
            (first, second) => first.or(second),
        }
    }
}
