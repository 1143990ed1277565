//! Which files are sent.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use walkdir::WalkDir;

/// A folder's other files, such as its README, are left out.
const EXTENSIONS: [&str; 13] =
    ["json", "jsonl", "ndjson", "otlp", "pb", "binpb", "proto", "protobuf", "thrift", "bin", "gz", "zst", "zstd"];

pub enum Source {
    StandardInput,
    File(PathBuf),
}

impl Source {
    pub fn name(&self) -> String {
        match self {
            Self::StandardInput => "standard input".into(),
            Self::File(path) => path.display().to_string(),
        }
    }

    pub fn bytes(&self) -> Option<u64> {
        let Self::File(path) = self else { return None };
        path.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len())
    }

    pub fn open(&self) -> io::Result<Box<dyn Read>> {
        Ok(match self {
            Self::StandardInput => Box::new(io::stdin()),
            Self::File(path) => Box::new(File::open(path)?),
        })
    }
}

/// The files in order, and how many in folders were left out.
pub fn find(paths: &[PathBuf]) -> anyhow::Result<(Vec<Source>, usize)> {
    let (mut sources, mut left_out) = (Vec::new(), 0);
    for path in paths {
        if path.as_os_str() == "-" {
            sources.push(Source::StandardInput);
        } else if !path.metadata().with_context(|| format!("cannot read {}", path.display()))?.is_dir() {
            sources.push(Source::File(path.clone()));
        } else {
            let (traces, others): (Vec<_>, Vec<_>) =
                files_in(path)?.into_iter().partition(|file| is_named_like_traces(file));
            ensure!(
                !traces.is_empty(),
                "no file in {} ends in .{}; name the files themselves",
                path.display(),
                EXTENSIONS.join(", .")
            );
            sources.extend(traces.into_iter().map(Source::File));
            left_out += others.len();
        }
    }
    Ok((if paths.is_empty() { vec![Source::StandardInput] } else { sources }, left_out))
}

fn files_in(folder: &Path) -> walkdir::Result<Vec<PathBuf>> {
    let is_visible =
        |entry: &walkdir::DirEntry| entry.depth() == 0 || !entry.file_name().as_encoded_bytes().starts_with(b".");
    let entries = WalkDir::new(folder).follow_links(true).sort_by_file_name().into_iter().filter_entry(is_visible);
    entries
        .filter(|entry| entry.as_ref().map_or(true, |entry| entry.file_type().is_file()))
        .map(|entry| Ok(entry?.into_path()))
        .collect()
}

fn is_named_like_traces(file: &Path) -> bool {
    file.extension().is_some_and(|extension| EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known)))
}
