//! Where each signal's spool lies, and how much of the disk it may take.

use std::path::{Path, PathBuf};

use spanferry_buffer::disk;
use spanferry_schema::Signal;

/// Logs and metrics each get this part of the whole, and traces the rest.
const PART: u64 = 4;
const ROUTED: &str = "topics";

/// Traces have the folder itself, as they had before there were other signals.
pub fn subfolder(folder: &Path, signal: Signal) -> PathBuf {
    if signal == Signal::Traces { folder.to_owned() } else { folder.join(signal.name()) }
}

/// That of a topic which a header chooses.
pub fn routed_subfolder(folder: &Path, topic: &str) -> PathBuf {
    folder.join(ROUTED).join(topic)
}

/// The signal's part of `total`.
pub fn share(total: u64, signal: Signal, signals: &[Signal]) -> u64 {
    let count = signals.len().max(1) as u64;
    match signal {
        _ if !signals.contains(&Signal::Traces) => total / count,
        Signal::Traces => total - total / PART * (count - 1),
        _ => total / PART,
    }
}

/// Says so if an earlier run has left something in a part of the spool that is not in use now.
pub fn warn_of_unused(folder: &Path, used: &[PathBuf]) {
    let routed = folder.join(ROUTED).read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let all = Signal::ALL.iter().map(|&signal| subfolder(folder, signal)).chain(routed);
    for folder in all.filter(|folder| !used.contains(folder)) {
        if let Ok(summary) = disk::survey(&folder)
            && summary.entries > 0
        {
            let requests = summary.entries;
            tracing::error!(
                ?folder,
                requests,
                "acknowledged data waits here; turn its signal or topic on again to deliver it"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_add_up_to_the_whole() {
        let shares = |signals: &[Signal]| Vec::from_iter(signals.iter().map(|&signal| share(400, signal, signals)));
        assert_eq!(shares(&[Signal::Traces]), [400]);
        assert_eq!(shares(&[Signal::Traces, Signal::Logs]), [300, 100]);
        assert_eq!(shares(Signal::ALL), [200, 100, 100]);
        assert_eq!(shares(&[Signal::Logs, Signal::Metrics]), [200, 200]);
    }
}
