//! Moves the spool's entries to Kafka, oldest first.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use spanferry_buffer::disk::{self, DiskStorer, Position};
use spanferry_buffer::kafka::TopicWriter;
use spanferry_schema::{Encoding, SpanBatch};

use crate::write::{value_room, write};

/// How much is on its way to Kafka at once.
const ROUND_BYTES: usize = 4 << 20;

const LEAST_BURST_BYTES: usize = 32 << 10;

/// Batches, each with the position behind its entry.
type Round = VecDeque<(SpanBatch, Position)>;

pub async fn run(disk: &DiskStorer, writer: &TopicWriter, encoding: Encoding, is_stuck: &AtomicBool) {
    let mut burst_bytes = ROUND_BYTES;
    loop {
        let drained = drain_round(disk, writer, encoding, &mut burst_bytes).await;
        is_stuck.store(drained.is_err(), Ordering::Relaxed);
        match drained {
            Ok(true) => tokio::task::yield_now().await,
            Ok(false) => tokio::time::sleep(Duration::from_millis(100)).await,
            Err(error) => {
                tracing::error!("cannot drain the spool, and will try again: {error}");
                tokio::time::sleep(Duration::from_secs(5)).await;
            }
        }
    }
}

/// Whether there was anything to do. Entries are released only once Kafka has confirmed them.
async fn drain_round(
    disk: &DiskStorer,
    writer: &TopicWriter,
    encoding: Encoding,
    burst_bytes: &mut usize,
) -> Result<bool, disk::Error> {
    let (mut round, end) = read_round(disk)?;
    while !round.is_empty() {
        let Ok(connection) = writer.connection(Duration::from_secs(60)).await else { continue };
        for (batch, behind) in &mut round {
            *batch =
                without_oversized(disk, batch, *behind, encoding, value_room(batch, connection.max_record_bytes()))?;
        }
        let burst = take_burst(&mut round, *burst_bytes);
        let outcomes = join_all(burst.iter().map(|(batch, _)| write(&connection, batch, encoding))).await;
        // On a slow link, a burst's last records time out however often it is sent.
        let adjusted = if outcomes.iter().all(Result::is_ok) { *burst_bytes / 4 * 5 } else { *burst_bytes / 2 };
        *burst_bytes = adjusted.clamp(LEAST_BURST_BYTES, ROUND_BYTES);
        round.extend(
            outcomes.into_iter().zip(burst).filter_map(|(outcome, (_, behind))| Some((outcome.err()?.batch, behind))),
        );
    }
    disk.log().release(end)?;
    let worked = end != Position::default();
    if worked && disk.log().pending_bytes() == 0 {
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

fn read_round(disk: &DiskStorer) -> Result<(Round, Position), disk::Error> {
    let (mut round, mut end, mut bytes) = (Round::new(), Position::default(), 0);
    while bytes < ROUND_BYTES
        && let Some((entry, behind)) = disk.read(end)?
    {
        end = behind;
        if let Some(entry) = entry {
            bytes += entry.batch.otlp().len();
            round.push_back((entry.batch, behind));
        }
    }
    Ok((round, end))
}

/// These were acknowledged while the topic's limit was unknown or higher, so they are kept as an OTLP request.
fn without_oversized(
    disk: &DiskStorer,
    batch: &SpanBatch,
    behind: Position,
    encoding: Encoding,
    limit: usize,
) -> Result<SpanBatch, disk::Error> {
    let (fitted, oversized) = encoding.fit(batch, limit);
    if let Some((refusal, oversized)) = fitted.refused.zip(oversized) {
        let kept_in = disk.set_aside_oversized(behind, &oversized, limit)?;
        let forwarded = Vec::from_iter(batch.forwarded().iter());
        tracing::error!(
            refusal.spans,
            ?kept_in,
            ?forwarded,
            "set aside spooled spans that Kafka cannot take: {}",
            refusal.reason
        );
    }
    Ok(fitted.batch)
}
