//! PostgreSQL with one user, who has a password.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::Result;

use crate::net::{free_port, is_listening, loopback};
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

    /// A standby in `folder` that follows this server, which from now on confirms only what the standby has too.
    pub fn start_standby(&self, folder: &Path) -> Result<Self> {
        let owner = fs::metadata(&self.folder)?;
        chown(folder, Some(owner.uid()), Some(owner.gid()))?;
        output(self.command_at("cp".as_ref())?.args(["-p", "certificate", "key"]).arg(folder))?;
        let mut standby = Self { port: free_port(), folder: folder.to_owned(), process: None };
        let arguments = "-D data --write-recovery-conf --checkpoint fast --no-sync --no-manifest -d";
        output(standby.command("pg_basebackup")?.args(arguments.split(' ')).arg(self.url()))?;
        standby.resume()?;
        self.psql("ALTER SYSTEM SET synchronous_standby_names = '*'; SELECT pg_reload_conf();")?;
        Ok(standby)
    }

    /// Runs a script, and returns its rows.
    pub fn psql(&self, script: &str) -> Result<String> {
        fs::write(self.folder.join("script.sql"), script)?;
        let arguments = "--no-psqlrc --quiet --tuples-only --no-align --set ON_ERROR_STOP=1 --file script.sql";
        let rows = output(self.command("psql")?.args(arguments.split(' ')).arg(self.url()))?;
        Ok(rows.trim().into())
    }

    fn command(&self, program: &str) -> Result<Command> {
        self.command_at(&tools::which("postgres")?.join(program))
    }

    fn command_at(&self, program: &Path) -> Result<Command> {
        let mut command = Command::new(program);
        if fs::metadata(&self.folder)?.uid() == NOBODY {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(&self.folder).env("HOME", &self.folder);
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

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn url(&self) -> String {
        url_at(&[self.port])
    }

    /// PgBouncer in transaction mode, which hands its three sessions to its clients in turn.
    pub fn start_pgbouncer(&self, port: u16) -> Result<Process> {
        let settings = format!(
            "[databases]\npostgres = host=127.0.0.1 port={}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = scram-sha-256\nauth_file = users.txt\n\
             pool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n",
            self.port
        );
        fs::write(self.folder.join("pgbouncer.ini"), settings)?;
        fs::write(self.folder.join("users.txt"), format!("\"spanferry\" \"{PASSWORD}\"\n"))?;
        let mut command = Command::new(tools::which("pgbouncer")?);
        // It changes its user itself, since that user may not be able to reach the program.
        if fs::metadata(&self.folder)?.uid() == NOBODY {
            command.args(["--user", "nobody"]);
        }
        command.current_dir(&self.folder).arg("pgbouncer.ini");
        let mut process = Process::spawn(&mut command, self.folder.join("pgbouncer.log"))?;
        process.wait_until(|| is_listening(port))?;
        Ok(process)
    }
}

/// The URL of the user's database, with a host for each port.
pub fn url_at(ports: &[u16]) -> String {
    let hosts = Vec::from_iter(ports.iter().map(|&port| loopback(port).to_string()));
    format!("postgres://spanferry:{PASSWORD}@{}/postgres", hosts.join(","))
}

impl Drop for Postgres {
    /// `kill -9` would leave its shared memory behind.
    fn drop(&mut self) {
        let _ = self.crash();
    }
}
