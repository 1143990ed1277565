use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::Args;
use spanferry_schema::Signal;

use crate::spools::subfolder;

#[derive(Args)]
pub struct DataArgs {
    /// The folder of `spanferry run`: its buffer, dead letters and store [default: ~/.local/state/spanferry/data]
    #[arg(long, value_name = "DIR", help_heading = "General")]
    data_dir: Option<PathBuf>,
}

/// Where the parts of one machine's pipeline lie.
pub struct DataDir(pub PathBuf);

/// Not under the working directory, or a restart from elsewhere would leave acknowledged spans behind.
pub fn state_dir(name: &str, flag: &str) -> anyhow::Result<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    let state = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    Ok(state
        .with_context(|| format!("there is no home folder; name a folder with --{flag}"))?
        .join("spanferry")
        .join(name))
}

impl DataArgs {
    fn path(&self) -> anyhow::Result<PathBuf> {
        self.data_dir.clone().map_or_else(|| state_dir("data", "data-dir"), Ok)
    }

    pub fn create(&self) -> anyhow::Result<DataDir> {
        DataDir::create(self.path()?)
    }

    /// A folder within it, so that the demo never drains a real buffer.
    pub fn create_for_demo(&self) -> anyhow::Result<DataDir> {
        DataDir::create(self.path()?.join("demo"))
    }

    /// For commands that only look. `instead` is the flag that would point them elsewhere.
    pub fn existing(&self, instead: &str) -> anyhow::Result<DataDir> {
        let data = DataDir(self.path()?);
        ensure!(
            data.buffer().is_dir(),
            "`spanferry run` has not used {}; give --data-dir or --{instead}",
            data.0.display()
        );
        Ok(data)
    }
}

impl DataDir {
    fn create(path: PathBuf) -> anyhow::Result<Self> {
        spanferry_buffer::disk::create_folder(&path)
            .with_context(|| format!("cannot create {}; choose another --data-dir", path.display()))?;
        Ok(Self(path))
    }

    pub fn buffer(&self) -> PathBuf {
        self.0.join("buffer")
    }

    pub fn dead_letters(&self, signal: Signal) -> PathBuf {
        subfolder(&self.0.join("dead-letters"), signal)
    }

    pub fn database(&self) -> PathBuf {
        self.0.join("spans.db")
    }
}
