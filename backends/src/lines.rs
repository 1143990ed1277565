//! OTLP JSON, a request per line, as the Collector's file exporter writes it.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use spanferry_schema::{Batch, Signal, StoreError, Stored, Storer, async_trait, json};

use crate::blocking;

#[derive(Clone)]
pub enum Lines {
    /// Opened for each batch, so that it can be rotated.
    File(PathBuf),
    Stdout,
}

#[async_trait]
impl Storer for Lines {
    async fn store(&self, batch: Batch) -> Result<Stored, StoreError> {
        let target = self.clone();
        blocking(move || {
            let line = if batch.is_empty() { String::new() } else { format!("{}\n", json::from_batch(&batch)) };
            let (name, written) = match &target {
                Self::File(path) => (path.display().to_string(), append(path, &line)),
                Self::Stdout => ("standard output".into(), io::stdout().lock().write_all(line.as_bytes())),
            };
            written.map(|()| Stored::ALL).map_err(|error| io::Error::other(format!("cannot write to {name}: {error}")))
        })
        .await
    }

    fn takes(&self, _: Signal) -> bool {
        true
    }
}

/// Returns once the line is synced.
fn append(path: &Path, line: &str) -> io::Result<()> {
    let mut file = File::options().read(true).append(true).create(true).mode(0o600).open(path)?;
    file.lock()?;
    let written = append_locked(&mut file, path, line);
    // A child that another thread is just starting shares the file, and would hold the lock past its closing.
    file.unlock().and(written)
}

fn append_locked(file: &mut File, path: &Path, line: &str) -> io::Result<()> {
    let (metadata, mut last) = (file.metadata()?, [b'\n']);
    if !metadata.is_file() {
        return Err(io::Error::other("it is not a regular file; for a pipe, use the backend `stdout`"));
    }
    match metadata.len().checked_sub(1) {
        Some(offset) => file.read_exact_at(&mut last, offset)?,
        None => spanferry_support::sync_folder(path.canonicalize()?.parent().unwrap_or(path))?,
    }
    // A line that a crash cut short must not take this one with it.
    let separator: &[u8] = if last == [b'\n'] { b"" } else { b"\n" };
    let written =
        file.write_all(separator).and_then(|()| file.write_all(line.as_bytes())).and_then(|()| file.sync_data());
    written.inspect_err(|_| _ = file.set_len(metadata.len()))
}
