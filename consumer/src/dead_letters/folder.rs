//! Dead letters on a machine without Kafka: one JSON file each, named by its number. Every call blocks.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use spanferry_schema::{Forwarded, Signal};

use super::{DeadLetter, Error, Kind};
use crate::engine::offset_set::OffsetSet;

const PROGRESS: &str = "replayed";

/// Format version 1, or with a signal, version 2.
#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    signal: Option<String>,
    written_ms: u64,
    kind: String,
    reason: String,
    group: String,
    topic: String,
    offset: i64,
    spans: u64,
    /// Base64.
    value: String,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    forwarded: BTreeMap<String, String>,
}

#[derive(Clone)]
pub struct Folder(PathBuf);

impl Folder {
    pub fn new(path: &Path) -> Self {
        Self(path.to_owned())
    }

    fn error(&self, cause: io::Error) -> Error {
        Error::Folder { folder: self.0.clone(), cause }
    }

    fn file_name(number: i64) -> String {
        format!("{number:09}.json")
    }

    /// In order.
    pub fn numbers(&self) -> Result<Vec<i64>, Error> {
        let entries = match fs::read_dir(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.and_then(Iterator::collect::<io::Result<Vec<_>>>).map_err(|cause| self.error(cause))?,
        };
        let number = |entry: &fs::DirEntry| entry.file_name().to_str()?.strip_suffix(".json")?.parse::<u32>().ok();
        let mut numbers: Vec<i64> = entries.iter().filter_map(number).map(i64::from).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// Returns once the letters are synced.
    pub fn add(&self, letters: &[DeadLetter]) -> Result<(), Error> {
        // Past what was replayed too, or a new letter could take the number of a deleted one and count as done.
        let replayed = self.progress()?;
        let first = self.numbers()?.last().map_or(0, |last| last + 1);
        let first = replayed.within(first..i64::MAX).last().map_or(first, |range| range.end);
        for (number, letter) in (first..).zip(letters) {
            let forwarded = Forwarded::from_record(&letter.headers).unwrap_or_default();
            let stored = Stored {
                version: letter.version(),
                signal: (letter.signal != Signal::Traces).then(|| letter.signal.name().into()),
                written_ms: SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64,
                kind: letter.kind.name().into(),
                reason: letter.reason.clone(),
                group: letter.group.clone(),
                topic: letter.topic.clone(),
                offset: letter.offset,
                spans: letter.spans,
                value: STANDARD.encode(&letter.value),
                forwarded: forwarded.iter().map(|(name, value)| (name.into(), value.into())).collect(),
            };
            let json = serde_json::to_vec(&stored).map_err(|cause| self.error(cause.into()))?;
            self.replace(&Self::file_name(number), &json)?;
        }
        Ok(())
    }

    /// The letter and when it was written, or `None` if the file is none of a known version.
    pub fn get(&self, number: i64) -> Result<Option<(DeadLetter, SystemTime)>, Error> {
        let bytes = fs::read(self.0.join(Self::file_name(number))).map_err(|cause| self.error(cause))?;
        let letter = |stored: Stored| {
            let Stored { version, signal, written_ms, kind, reason, group, topic, offset, spans, value, forwarded } =
                stored;
            let signal = match version {
                1 => Signal::Traces,
                2 => Signal::from_name(&signal?)?,
                _ => return None,
            };
            let (kind, value) = (Kind::from_name(&kind)?, STANDARD.decode(value).ok()?.into());
            let letter = DeadLetter {
                signal,
                kind,
                reason,
                group,
                topic,
                partition: 0,
                offset,
                spans,
                key: None,
                value,
                headers: Forwarded::new(forwarded.iter().map(|(name, value)| (&**name, value.as_bytes())))
                    .ok()?
                    .to_record(),
            };
            Some((letter, UNIX_EPOCH + Duration::from_millis(written_ms.min(1 << 47))))
        };
        Ok(serde_json::from_slice(&bytes).ok().and_then(letter))
    }

    /// The letters that were replayed, kept in the form of commit metadata.
    pub fn progress(&self) -> Result<OffsetSet, Error> {
        match fs::read_to_string(self.0.join(PROGRESS)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(OffsetSet::default()),
            text => Ok(OffsetSet::from_metadata(&text.map_err(|cause| self.error(cause))?)),
        }
    }

    pub fn save_progress(&self, done: &OffsetSet) -> Result<(), Error> {
        self.replace(PROGRESS, done.to_metadata(0).as_bytes())
    }

    /// A reader sees the whole file or none of it, even after a crash.
    fn replace(&self, name: &str, bytes: &[u8]) -> Result<(), Error> {
        let write = || {
            spanferry_buffer::disk::create_folder(&self.0)?;
            let unfinished = self.0.join(format!("{name}.unfinished"));
            let mut file = File::create(&unfinished)?;
            file.write_all(bytes)?;
            file.sync_all()?;
            fs::rename(unfinished, self.0.join(name))?;
            spanferry_buffer::disk::sync_folder(&self.0)
        };
        write().map_err(|cause| self.error(cause))
    }
}
