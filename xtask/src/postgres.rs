//! PostgreSQL with one user, who has a password.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::Result;

use crate::net::{free_port, loopback};
use crate::process::{Process, output};
use crate::tools;

pub const PASSWORD: &str = "only-for-tests";
/// It refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Postgres {
    port: u16,
    folder: PathBuf,
    process: Option<Process>,
}

impl Postgres {
    /// Takes over `folder`. It offers TLS with the certificate and the key, both as PEM.
    pub fn start(folder: &Path, certificate: &str, key: &str) -> Result<Self> {
        let as_root = fs::metadata(folder)?.uid() == 0;
        let hand_over = |path: &Path| if as_root { chown(path, Some(NOBODY), Some(NOBODY)) } else { Ok(()) };
        for (name, content) in [("password", PASSWORD), ("certificate", certificate), ("key", key)] {
            fs::write(folder.join(name), content)?;
            fs::set_permissions(folder.join(name), Permissions::from_mode(0o600))?;
            hand_over(&folder.join(name))?;
        }
        hand_over(folder)?;
        let mut postgres = Self { port: free_port(), folder: folder.to_owned(), process: None };
        let arguments = "-D data -U spanferry --pwfile password --auth scram-sha-256 --no-locale --no-sync";
        output(postgres.command("initdb")?.args(arguments.split(' ')))?;
        postgres.resume()?;
        Ok(postgres)
    }

    fn command(&self, program: &str) -> Result<Command> {
        let (mut command, owner) = (Command::new(tools::which("postgres")?.join(program)), fs::metadata(&self.folder)?);
        if owner.uid() == NOBODY {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(&self.folder);
        Ok(command)
    }

    /// Starts it on the same port and data.
    pub fn resume(&mut self) -> Result<()> {
        let (mut server, mut probe, port) =
            (self.command("postgres")?, self.command("pg_isready")?, self.port.to_string());
        server.args(["-D", "data", "-h", "127.0.0.1", "-p", &port, "-k", "", "-l"]);
        server.args(["--ssl_cert_file=../certificate", "--ssl_key_file=../key"]);
        probe.args(["-h", "127.0.0.1", "-p", &port]);
        let process = self.process.insert(Process::spawn(&mut server, self.folder.join("postgres.log"))?);
        process.wait_until(|| output(&mut probe).is_ok())
    }

    /// Ends all its processes at once, without a checkpoint.
    pub fn crash(&mut self) -> Result<()> {
        let Some(mut process) = self.process.take() else { return Ok(()) };
        process.signal("QUIT")?;
        while process.exit_status().is_none() {
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }

    pub fn url(&self) -> String {
        format!("postgres://spanferry:{PASSWORD}@{}/postgres", loopback(self.port))
    }
}

impl Drop for Postgres {
    /// `kill -9` would leave its shared memory behind.
    fn drop(&mut self) {
        let _ = self.crash();
    }
}
