//! Moves the spool's entries to Kafka, oldest first.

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

/// Batches, each with the position behind its entry.
type Round = Vec<(SpanBatch, Position)>;

pub async fn run(shared: &Shared, writer: &TopicWriter) {
    for reason in ["damaged", "too_large"] {
        counter!(SET_ASIDE, "reason" => reason).increment(0);
    }
    loop {
        match drain_round(shared, writer).await {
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
async fn drain_round(shared: &Shared, writer: &TopicWriter) -> Result<bool, disk::Error> {
    let (mut round, end) = read_round(shared)?;
    while !round.is_empty() {
        let Ok(connection) = writer.connection(Duration::from_secs(60)).await else { continue };
        for (batch, behind) in &mut round {
            *batch = without_oversized(&shared.log, batch, *behind, connection.max_record_bytes())?;
        }
        let outcomes = join_all(round.iter().map(|(batch, _)| write(&connection, batch))).await;
        let unwritten =
            outcomes.into_iter().zip(round).filter_map(|(outcome, (_, behind))| Some((outcome.err()?.batch, behind)));
        round = unwritten.collect();
    }
    shared.log.release(end)?;
    let worked = end != Position::default();
    if worked && shared.log.pending_bytes() == 0 {
        tracing::info!("the spool is drained");
    }
    Ok(worked)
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
                    round.push((batch, behind));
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
        let kept_in = log.set_aside(behind, &format!("over-{limit}.binpb"), oversized.otlp())?;
        tracing::error!(refusal.spans, ?kept_in, "set aside spooled spans that Kafka cannot take: {}", refusal.reason);
        counter!(SET_ASIDE, "reason" => "too_large").increment(1);
    }
    Ok(fitted.batch)
}
