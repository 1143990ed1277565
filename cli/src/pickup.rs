//! Passes on the files that services on this host leave in a folder.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use spanferry_buffer::Backoff;
use spanferry_buffer::disk::PickupDir;
use spanferry_gateway::Gateway;
use spanferry_rules::Rules;
use spanferry_schema::{LogThrottle, StoreError, Storer};
use tokio_util::sync::CancellationToken;

const POLL: Duration = Duration::from_millis(200);
const AT_ONCE: usize = 8;

/// Files that were stored and could not be removed, each with any refusal. They must not be sent in every round.
type Sent = Mutex<HashMap<PathBuf, Option<String>>>;

pub async fn serve(pickup_dir: PickupDir, gateway: Gateway, stop: CancellationToken) {
    let pickup_dir = pickup_dir.with_damage_logged(gateway.rules().is_none());
    let sent = Sent::default();
    let (mut warnings, mut backoff) = (LogThrottle::default(), Backoff::default());
    while !stop.is_cancelled() {
        let pause = match pass_on_all(&pickup_dir, &gateway, &sent, &stop).await {
            Ok(()) => {
                backoff.reset();
                POLL
            }
            Err(error) => {
                if warnings.is_due() {
                    tracing::warn!("files stay in --pickup-dir and are tried again: {error:#}");
                }
                backoff.next_delay()
            }
        };
        stop.run_until_cancelled(tokio::time::sleep(pause)).await;
    }
}

/// A file that cannot be read holds up no other, but an outage ends the round.
async fn pass_on_all(
    pickup_dir: &PickupDir,
    gateway: &Gateway,
    sent: &Sent,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let (files, round_over) = (blocking(pickup_dir, PickupDir::waiting).await?, stop.child_token());
    sent.lock().retain(|file, _| files.binary_search(file).is_ok());
    let files = stream::iter(files).take_until(round_over.cancelled());
    let mut outcomes =
        std::pin::pin!(files.map(|file| pass_on(pickup_dir, gateway, sent, file)).buffer_unordered(AT_ONCE));
    let mut round = Ok(());
    while let Some(outcome) = outcomes.next().await {
        match outcome {
            // Another process took it.
            Err(error) if error.downcast_ref().is_some_and(|io: &io::Error| io.kind() == io::ErrorKind::NotFound) => {}
            Err(error) if error.is::<StoreError>() => {
                round_over.cancel();
                round = Err(error);
            }
            outcome => round = round.and(outcome),
        }
    }
    round
}

/// The file goes only once its spans are stored.
async fn pass_on(pickup_dir: &PickupDir, gateway: &Gateway, sent: &Sent, file: PathBuf) -> anyhow::Result<()> {
    if !sent.lock().contains_key(&file) {
        let path = file.clone();
        let Some(batch) = blocking(pickup_dir, move |pickup_dir| pickup_dir.read(&path)).await? else { return Ok(()) };
        let refusal = match gateway.store(batch).await {
            Ok(stored) => stored.refused.map(|refused| refused.reason),
            Err(StoreError::TooLarge(reason) | StoreError::Rejected(reason)) => Some(reason),
            Err(outage) => return Err(outage.into()),
        };
        sent.lock().insert(file.clone(), refusal);
    }
    let refusal = sent.lock().get(&file).cloned().flatten();
    let rules = gateway.rules().cloned();
    blocking(pickup_dir, move |pickup_dir| match refusal {
        Some(reason) => set_aside(pickup_dir, &file, rules.as_ref(), &reason),
        None => std::fs::remove_file(file),
    })
    .await
}

/// What is set aside stays on disk, so it is kept as the rules leave it.
fn set_aside(pickup_dir: &PickupDir, file: &Path, rules: Option<&Rules>, reason: &str) -> io::Result<()> {
    let Some(rules) = rules else { return pickup_dir.set_aside_refused(file, reason) };
    let Some(batch) = pickup_dir.read(file)? else { return Ok(()) };
    match rules.apply(batch) {
        Ok(applied) => pickup_dir.set_aside_edited(file, &applied.batch, reason),
        // Its spans were acknowledged, and exist nowhere else.
        Err(_) => pickup_dir.set_aside_refused(file, &format!("{reason}; it is kept without the rules applied")),
    }
}

async fn blocking<T: Send + 'static>(
    pickup_dir: &PickupDir,
    work: impl FnOnce(&PickupDir) -> io::Result<T> + Send + 'static,
) -> anyhow::Result<T> {
    let pickup_dir = pickup_dir.clone();
    Ok(tokio::task::spawn_blocking(move || work(&pickup_dir)).await??)
}
