use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::Args;
use spanferry_consumer::sampling::{Policies, TailSampling};
use spanferry_support::read_text;

use super::{Backend, duration, size, switch, targets};

/// In place of a file, for a backend that gets every trace.
const NONE: &str = "none";

#[derive(Args)]
#[command(next_help_heading = "Tail sampling")]
pub struct SamplingArgs {
    /// Deliver only the traces that this YAML file keeps, which holds the Collector's `tail_sampling` block. For one
    /// backend of several, give GROUP=FILE or GROUP=none; repeat it, or give one per line
    #[arg(long, value_name = "FILE", value_delimiter = '\n')]
    tail_sampling: Vec<String>,
    /// For how long after the file's decision_wait a late span follows its trace's decision
    #[arg(long, value_name = "DURATION", default_value = "1m", value_parser = duration)]
    tail_sampling_late: Duration,
    /// Decide probabilistic policies by the trace's randomness, and write their threshold into each span's tracestate
    #[arg(long, value_parser = switch())]
    tail_sampling_tracestate: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Tail sampling")]
pub struct SamplingMemoryArgs {
    /// The memory for open traces, for each topic and backend; with more of them than fit, delivery slows down
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = size)]
    tail_sampling_memory: usize,
}

impl SamplingArgs {
    /// Each file by its group. The one without a group is for all others.
    fn files(&self) -> anyhow::Result<BTreeMap<Option<&str>, &str>> {
        let mut files = BTreeMap::new();
        for value in self.tail_sampling.iter().map(|value| value.trim()).filter(|value| !value.is_empty()) {
            let (group, file) = targets::split_group(value);
            ensure!(
                files.insert(group, file.trim()).is_none(),
                "--tail-sampling gives {} two files; put all policies into one, or name each backend's group: \
                 GROUP=FILE",
                group.unwrap_or("every backend")
            );
        }
        Ok(files)
    }

    fn load(&self, file: &str) -> anyhow::Result<Option<TailSampling>> {
        if file.eq_ignore_ascii_case(NONE) {
            return Ok(None);
        }
        let parse = || anyhow::Ok(Policies::parse(read_text(Path::new(file))?.as_bytes())?);
        let policies = parse().with_context(|| format!("cannot use the tail sampling policies in {file}"))?;
        policies.notes().iter().for_each(|note| tracing::info!(file, "{note}"));
        let policies = if self.tail_sampling_tracestate { policies.with_thresholds() } else { policies };
        let mut sampling = TailSampling::new(policies);
        sampling.late = self.tail_sampling_late;
        Ok(Some(sampling))
    }

    pub fn for_group(&self, group: &str) -> anyhow::Result<Option<TailSampling>> {
        let files = self.files()?;
        files.get(&Some(group)).or(files.get(&None)).map_or(Ok(None), |file| self.load(file))
    }

    /// Reads every file, and returns how many there are.
    pub fn check(&self) -> anyhow::Result<usize> {
        self.files()?.values().map(|file| Ok(usize::from(self.load(file)?.is_some()))).sum()
    }

    /// By group, for those of the backends of traces that are sampled.
    pub fn for_backends(
        &self,
        backends: &[Backend],
        memory: &SamplingMemoryArgs,
    ) -> anyhow::Result<BTreeMap<String, TailSampling>> {
        let files = self.files()?;
        let groups = Vec::from_iter(backends.iter().map(|backend| backend.group.as_str()));
        ensure!(files.is_empty() || !groups.is_empty(), "--tail-sampling is given, but traces are off; see --signals");
        if let Some(unknown) = files.keys().flatten().find(|group| !groups.contains(group)) {
            bail!(
                "--tail-sampling names the group {unknown}, but the backends have {}; \
                 name one with --backend {unknown}=URL",
                groups.join(", ")
            );
        }
        let mut sampled = BTreeMap::new();
        for group in groups {
            let Some(mut sampling) = self.for_group(group)? else { continue };
            sampling.memory_bytes = memory.tail_sampling_memory;
            let wait = humantime::format_duration(sampling.policies.wait());
            tracing::info!(group, "traces are tail-sampled, and those that are kept are delivered after {wait}");
            sampled.insert(group.to_owned(), sampling);
        }
        Ok(sampled)
    }
}
