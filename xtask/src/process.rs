//! Child processes that do not outlive us.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

/// Runs a shell command when this process ends, however it ends: the shell waits for our end of a pipe to close.
pub struct AtExit(Child);

impl AtExit {
    pub fn new(script: &str, argument: impl AsRef<std::ffi::OsStr>) -> Result<Self> {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("read _; {script}"), "sh"]).arg(argument).process_group(0);
        Ok(Self(shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?))
    }
}

impl Drop for AtExit {
    /// Cancels the command.
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A folder that is removed on drop, or at exit if it lives in a static.
pub struct Scratch {
    folder: tempfile::TempDir,
    _at_exit: AtExit,
}

impl Scratch {
    pub fn new() -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("spanferry-").tempdir()?;
        Ok(Self { _at_exit: AtExit::new(r#"sleep 1; rm -rf -- "$1""#, folder.path())?, folder })
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }
}

/// A child whose output goes to a log file. Dropping it kills it.
pub struct Process {
    child: Child,
    log: PathBuf,
    at_exit: Option<AtExit>,
}

impl Process {
    pub fn spawn(command: &mut Command, log: PathBuf) -> Result<Self> {
        let file = File::options().create(true).append(true).open(&log)?;
        command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).process_group(0);
        let child = command.spawn().with_context(|| format!("cannot start {:?}", command.get_program()))?;
        let at_exit = Some(AtExit::new(r#"kill -9 "$1""#, child.id().to_string())?);
        Ok(Self { child, log, at_exit })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn log_tail(&self) -> String {
        let log = self.log();
        let lines: Vec<&str> = log.lines().collect();
        lines[lines.len().saturating_sub(30)..].join("\n")
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        let status = self.child.try_wait().ok().flatten()?;
        self.at_exit = None;
        Some(status)
    }

    /// Waits until `ready`, and fails with the log if the process ends first.
    pub fn wait_until(&mut self, mut ready: impl FnMut() -> bool) -> Result<()> {
        let started = Instant::now();
        while !ready() {
            ensure!(self.exit_status().is_none(), "the process ended while starting:\n{}", self.log_tail());
            ensure!(started.elapsed() < Duration::from_secs(120), "the process never got ready:\n{}", self.log_tail());
            std::thread::sleep(Duration::from_millis(25));
        }
        Ok(())
    }

    /// Sends a signal by name, such as `TERM`.
    pub fn signal(&mut self, name: &str) -> Result<()> {
        ensure!(self.exit_status().is_none(), "the process has already ended:\n{}", self.log_tail());
        signal(self.id(), name)
    }

    /// Sends SIGTERM and waits for the exit.
    pub fn terminate(&mut self, patience: Duration) -> Result<ExitStatus> {
        self.signal("TERM")?;
        let started = Instant::now();
        while started.elapsed() < patience {
            if let Some(status) = self.exit_status() {
                return Ok(status);
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        bail!("still running {patience:?} after SIGTERM:\n{}", self.log_tail())
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.at_exit = None;
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Lets it run on after we exit.
    pub fn detach(mut self) -> u32 {
        self.at_exit = None;
        std::mem::ManuallyDrop::new(self).id()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

pub fn signal(id: u32, name: &str) -> Result<()> {
    run(Command::new("sh").args(["-c", r#"kill -s "$1" "$2""#, "sh", name, &id.to_string()]))
}

/// Runs a command in the foreground.
pub fn run(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| format!("cannot start {:?}", command.get_program()))?;
    ensure!(status.success(), "{:?} failed: {status}", command.get_program());
    Ok(())
}

/// Runs a command and returns what it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot start {:?}", command.get_program()))?;
    let (text, errors) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    ensure!(output.status.success(), "{:?} failed: {}\n{text}{errors}", command.get_program(), output.status);
    Ok(text.into_owned())
}
