//! Replacing the `tracestate` of spans.

use std::sync::Arc;

use crate::edit::{Edit, rewrite};
use crate::layout::Item;
use crate::{Batch, Signal, TraceId, wire};

const TRACE_STATE_FIELD: u32 = 3;

impl Batch {
    /// The same spans, each with the `tracestate` that `replace` returns for its present one, if it returns any.
    /// As with [`Batch::filter`], they keep their other bytes and their [inputs](Batch::inputs).
    #[must_use]
    pub fn with_trace_states(&self, mut replace: impl FnMut(TraceId, &str) -> Option<String>) -> Self {
        if self.signal != Signal::Traces {
            return self.clone();
        }
        let mut spans = Vec::with_capacity(self.bytes.len());
        let mut items = Vec::with_capacity(self.len());
        for item in self.items.iter() {
            let span = &self.bytes[item.range()];
            let present = wire::find(span, TRACE_STATE_FIELD).unwrap_or_default();
            let start = spans.len();
            match replace(item.trace_id, str::from_utf8(present).unwrap_or_default()) {
                Some(state) => write_span(span, &state, &mut spans),
                None => spans.extend_from_slice(span),
            }
            items.push(Item { start: start as u32, length: (spans.len() - start) as u32, ..*item });
        }
        let batch = Self::assemble(self.signal, &spans, Arc::clone(&self.envelopes), &mut items);
        batch.with_forwarded(self.forwarded().clone())
    }
}

fn write_span(span: &[u8], state: &str, out: &mut Vec<u8>) {
    let others = rewrite(span, |field| if field.number == TRACE_STATE_FIELD { Edit::Remove } else { Edit::Keep });
    out.extend_from_slice(others.as_deref().unwrap_or(span));
    wire::put_delimited(out, TRACE_STATE_FIELD, state.as_bytes());
}
