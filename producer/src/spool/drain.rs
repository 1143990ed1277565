//! Moves the spool's entries to Kafka, oldest first.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use metrics::counter;
use spanferry_buffer::disk::{self, DiskLog, Found, Position};
use spanferry_buffer::kafka::TopicWriter;
use spanferry_schema::SpanBatch;

use super::{Shared, payload};
use crate::write::write;

const SET_ASIDE: &str = "spanferry_spool_set_aside_total";
/// How much is on its way to Kafka at once.
const ROUND_BYTES: usize = 4 << 20;

const LEAST_BURST_BYTES: usize = 32 << 10;

/// Batches, each with the position behind its entry.
type Round = VecDeque<(SpanBatch, Position)>;

pub async fn run(shared: &Shared, writer: &TopicWriter) {
    for reason in ["damaged", "too_large"] {
        counter!(SET_ASIDE, "reason" => reason).increment(0);
    }
    let mut burst_bytes = ROUND_BYTES;
    loop {
        let drained = drain_round(shared, writer, &mut burst_bytes).await;
        shared.drain_is_stuck.store(drained.is_err(), Ordering::Relaxed);
        match drained {
            Ok(true) => tokio::task::yield_now().await,
            Ok(false) => shared.appended.notified().await,
            Err(error) => {
                tracing::error!("cannot drain the spool, and will try again: {error}");
                tokio::time::sleep(Duration::from_secs(5)).await;
            }
        }
    }
}

/// Whether there was anything to do. Entries are released only once Kafka has confirmed them.
async fn drain_round(shared: &Shared, writer: &TopicWriter, burst_bytes: &mut usize) -> Result<bool, disk::Error> {
    let (mut round, end) = read_round(shared)?;
    while !round.is_empty() {
        let Ok(connection) = writer.connection(Duration::from_secs(60)).await else { continue };
        for (batch, behind) in &mut round {
            *batch = without_oversized(&shared.log, batch, *behind, connection.max_record_bytes())?;
        }
        let burst = take_burst(&mut round, *burst_bytes);
        let outcomes = join_all(burst.iter().map(|(batch, _)| write(&connection, batch))).await;
        // On a slow link, a burst's last records time out however often it is sent.
        let adjusted = if outcomes.iter().all(Result::is_ok) { *burst_bytes / 4 * 5 } else { *burst_bytes / 2 };
        *burst_bytes = adjusted.clamp(LEAST_BURST_BYTES, ROUND_BYTES);
        round.extend(
            outcomes.into_iter().zip(burst).filter_map(|(outcome, (_, behind))| Some((outcome.err()?.batch, behind))),
        );
    }
    shared.log.release(end)?;
    let worked = end != Position::default();
    if worked && shared.log.pending_bytes() == 0 {
        tracing::info!("the spool is drained");
    }
    Ok(worked)
}

/// The leading batches, cut to about `bytes`.
fn take_burst(round: &mut Round, bytes: usize) -> Round {
    let (mut burst, mut taken) = (Round::new(), 0);
    while taken < bytes
        && let Some((batch, behind)) = round.pop_front()
    {
        if batch.otlp().len() > bytes && batch.len() > 1 {
            batch.halves().into_iter().rev().for_each(|half| round.push_front((half, behind)));
        } else {
            taken += batch.otlp().len();
            burst.push_back((batch, behind));
        }
    }
    burst
}

fn read_round(shared: &Shared) -> Result<(Round, Position), disk::Error> {
    let (mut round, mut end, mut bytes, mut oldest) = (Round::new(), Position::default(), 0, None);
    while bytes < ROUND_BYTES
        && let Some((found, behind)) = shared.log.read(end)?
    {
        end = behind;
        match found {
            Found::Entry { payload, written } => match payload::decode(&payload) {
                Ok(batch) => {
                    oldest.get_or_insert(written);
                    bytes += batch.otlp().len();
                    round.push_back((batch, behind));
                }
                Err(error) => {
                    let kept_in = shared.log.set_aside(behind, "unreadable", &payload)?;
                    tracing::error!(?kept_in, "set aside a spool entry that cannot be read: {error}");
                    counter!(SET_ASIDE, "reason" => "damaged").increment(1);
                }
            },
            Found::TornTail { bytes } => {
                tracing::warn!(bytes, "skipped the end of a spool file, where a write was cut short")
            }
            Found::Damage { bytes, kept_in } => {
                tracing::error!(
                    bytes,
                    ?kept_in,
                    "set aside a damaged stretch of the spool; its spans are not delivered"
                );
                counter!(SET_ASIDE, "reason" => "damaged").increment(1);
            }
        }
    }
    *shared.oldest.lock() = oldest;
    Ok((round, end))
}

/// These were acknowledged while the topic's limit was unknown or higher, so they are kept as an OTLP request.
fn without_oversized(
    log: &DiskLog,
    batch: &SpanBatch,
    behind: Position,
    limit: usize,
) -> Result<SpanBatch, disk::Error> {
    let fitted = batch.fit(limit);
    if let Some(refusal) = fitted.refused {
        let oversized = batch.filter(|index| batch.record_bytes(index) > limit);
        // An entry's pieces share its position, so the first span tells their files apart.
        let first = oversized.ids().next().map(|(_, span_id)| span_id.to_string()).unwrap_or_default();
        let kept_in = log.set_aside(behind, &format!("{first}-over-{limit}.binpb"), oversized.otlp())?;
        tracing::error!(refusal.spans, ?kept_in, "set aside spooled spans that Kafka cannot take: {}", refusal.reason);
        counter!(SET_ASIDE, "reason" => "too_large").increment(1);
    }
    Ok(fitted.batch)
}
