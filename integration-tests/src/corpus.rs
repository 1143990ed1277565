//! Public trace files, which are not part of the repository.

use std::io::Write;
use std::path::PathBuf;

use bytes::{Buf, Bytes};

/// A file in the folder that `SPANFERRY_CORPUS` names. Without the variable it reports the caller as skipped.
pub fn file(name: &str) -> Option<PathBuf> {
    let Some(folder) = std::env::var_os("SPANFERRY_CORPUS").filter(|folder| !folder.is_empty()) else {
        // Past the test harness, which would hide it.
        let caller = std::thread::current().name().unwrap_or_default().to_owned();
        let _ = writeln!(std::io::stderr(), "SKIPPED: {caller} needs {name}, and SPANFERRY_CORPUS is not set");
        return None;
    };
    Some(PathBuf::from(folder).join(name))
}

/// The requests that were captured from the OpenTelemetry demo, byte for byte.
pub fn capture() -> Option<Vec<Bytes>> {
    let compressed = std::fs::read(file("capture/astronomy.otlp.zst")?).unwrap();
    let mut frames = Bytes::from(zstd::decode_all(&*compressed).unwrap());
    let next = || {
        let length = frames.try_get_u32().ok()?;
        Some(frames.split_to(length as usize))
    };
    Some(std::iter::from_fn(next).collect())
}
