//! ClickHouse, as `clickhouse local` with the server's HTTP and TCP interfaces open.
//!
//! The user `default` has no password. `writer` may do anything, `reader` has `readonly=1`, and `inserter` may only
//! insert and select, in databases whose names start with `test`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::net::{free_port, is_listening};
use crate::process::Process;
use crate::tools;

pub const PASSWORD: &str = "only-for-tests";

/// It serves for as long as its last statement runs.
const STATEMENTS: &str = "SYSTEM START LISTEN HTTP; SYSTEM START LISTEN TCP; \
                          SELECT sleepEachRow(1) FROM numbers(86400) SETTINGS max_block_size = 1 FORMAT Null";

pub struct ClickHouse {
    pub http_port: u16,
    pub tcp_port: u16,
    folder: PathBuf,
    process: Option<Process>,
}

impl ClickHouse {
    /// Takes over `folder`.
    pub fn start(folder: &Path) -> Result<Self> {
        let mut server = Self { http_port: free_port(), tcp_port: free_port(), folder: folder.into(), process: None };
        server.restart("")?;
        Ok(server)
    }

    /// Starts it on the same ports and data, after `kill -9` if it runs. `profile` is the settings of `writer`, as XML.
    pub fn restart(&mut self, profile: &str) -> Result<()> {
        self.kill();
        let config = include_str!("config.xml").replace("{password}", PASSWORD).replace("{profile}", profile);
        fs::write(self.folder.join("config.xml"), config)?;
        let mut server = Command::new(tools::need("python3", "python3")?);
        server.current_dir(&self.folder).env("TZ", "UTC");
        server.args(["-c", include_str!("serve.py")]).arg(tools::which("clickhouse")?);
        server.args(["--config-file=config.xml", "--listen_host=127.0.0.1"]);
        // With a relative path, it cannot sync a part's folder.
        server.arg(format!("--path={}", std::path::absolute(&self.folder)?.join("data").display()));
        server.args([format!("--http_port={}", self.http_port), format!("--tcp_port={}", self.tcp_port)]);
        server.arg(format!("--query={STATEMENTS}"));
        let process = self.process.insert(Process::spawn(&mut server, self.folder.join("clickhouse.log"))?);
        process.wait_until(|| is_listening(self.tcp_port))
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// The process's ID, if it runs.
    pub fn id(&self) -> Option<u32> {
        self.process.as_ref().map(Process::id)
    }
}
