//! Finds the spans of a refused batch that a storer does take.

use spanferry_schema::{Refusal, SpanBatch, StoreError, Stored};

/// How often a batch is halved while nothing of it was accepted, since a storer may reject everything.
const BLIND_STEPS: u32 = 64;

/// Halves what `store` rejects or finds too large. The only error is an outage.
pub async fn store_in_parts<F>(batch: SpanBatch, store: impl Fn(SpanBatch) -> F) -> Result<Stored, StoreError>
where
    F: Future<Output = Result<Stored, StoreError>>,
{
    let (mut parts, mut refused, mut blind_steps, mut has_accepted) = (vec![batch], None::<Refusal>, 0, false);
    while let Some(part) = parts.pop().filter(|part| !part.is_empty()) {
        let spans = part.len() as u64;
        let refusal = match store(part.clone()).await {
            Ok(stored) => {
                has_accepted = true;
                stored.refused.map(|refusal| Refusal { spans: refusal.spans.min(spans), ..refusal })
            }
            Err(outage @ StoreError::Unavailable { .. }) => return Err(outage),
            Err(error) if spans > 1 && (has_accepted || blind_steps < BLIND_STEPS) => {
                blind_steps += u32::from(matches!(error, StoreError::Rejected(_)));
                parts.extend(part.halves().into_iter().rev());
                None
            }
            Err(error) => Some(Refusal { spans, reason: error.to_string() }),
        };
        match (&mut refused, refusal) {
            (Some(all), Some(more)) => all.spans += more.spans,
            (None, first) => refused = first,
            (Some(_), None) => {}
        }
    }
    Ok(Stored::except(refused))
}
