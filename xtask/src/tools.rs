//! Finds, fetches or builds each program. `xtask/servers` and `integration-tests/clients` pin the versions.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};

use crate::process::{output, run};
use crate::workspace;

pub const NAMES: [&str; 21] = [
    "kafka",
    "managed-kafka",
    "wrong-clock",
    "msk-signer",
    "postgres",
    "clickhouse",
    "pgbouncer",
    "jaeger",
    "zipkin",
    "otelcol",
    "prometheus",
    "prometheus-otlp",
    "promtool",
    "nats-server",
    "compose-check",
    "python",
    "python-legacy",
    "python-instrument",
    "go-client",
    "node-client",
    "java-client",
];

/// A program's path, after fetching it if need be. For Kafka, `managed-kafka`, `postgres`, `cassandra`, `opensearch`,
/// `node-client` and `java-client`, the folder of their files. For `clickhouse`, a library.
pub fn which(name: &str) -> Result<PathBuf> {
    let server = workspace().join("xtask/servers").join(name);
    let client = workspace().join("integration-tests/clients").join(name.trim_end_matches("-client"));
    match name {
        "kafka" | "kafka-2.8" | "kafka-3.9" => cached(name, &server, |into| jars(&server, into)),
        "managed-kafka" => cached(name, &server, |into| {
            let jars = which("kafka")?.join("*");
            ["ManagedPolicy.java", "MskValidator.java"]
                .iter()
                .try_for_each(|file| compile_java(&server.join(file), &jars, into))
        }),
        "wrong-clock" => Ok(cached(name, &server, |into| {
            let mut compiler = Command::new(need("cc", "build-essential")?);
            compiler.args(["-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-o"]).arg(into.join("clock.so"));
            output(compiler.arg(server.join("clock.c"))).map(drop)
        })?
        .join("clock.so")),
        "zipkin" => Ok(cached(name, &server, |into| jars(&server, into))?.join("zipkin-server-exec.jar")),
        "cassandra" => cached(name, &server, |into| jars(&server, into)),
        "opensearch" => cached(name, &server, |into| {
            jars(&server, into)?;
            compile_java(&server.join("Launcher.java"), Path::new("*"), into)
        }),
        "postgres" => postgres(),
        "pgbouncer" => pgbouncer(),
        "jaeger" => go_program(name, &server, &["github.com/jaegertracing/jaeger/cmd/jaeger"]),
        "otelcol" | "compose-check" | "msk-signer" => go_program(name, &server, &["."]),
        // Service discovery would bring in every cloud's SDK, and debug information would slow the link.
        "prometheus-otlp" => go_program(
            name,
            &server,
            &["-tags=remove_all_sd", "-ldflags=-s -w", "github.com/prometheus/prometheus/cmd/prometheus"],
        ),
        "prometheus" | "promtool" => debian_program(name, "usr/bin", &["prometheus", "promtool"]),
        "nats-server" => debian_program(name, "usr/sbin", &[name]),
        "python" => python(name, &server),
        "python-legacy" | "python-instrument" => python(name, &client),
        "go-client" => go_program(name, &client, &["."]),
        "node-client" => node_packages(name, &client),
        "clickhouse" => Ok(node_packages(name, &server)?.join("node_modules/@chdb/lib-linux-x64-gnu/libchdb.so")),
        "java-client" => cached(name, &client, |into| {
            jars(&client, into)?;
            compile_java(&client.join("Client.java"), Path::new("*"), into)?;
            compile_java(&client.join("Signals.java"), Path::new("*"), into)
        }),
        _ => bail!("unknown program `{name}`; choose from {}", NAMES.join(", ")),
    }
}

/// The compiler's warnings are the linter.
fn compile_java(source: &Path, class_path: &Path, into: &Path) -> Result<()> {
    let mut javac = Command::new(need("javac", "default-jdk-headless")?);
    javac.current_dir(into).args(["-Xlint:all,-path", "-Werror", "-encoding", "UTF-8", "-d", ".", "-cp"]);
    output(javac.arg(class_path).arg(source)).map(drop)
}

fn jars(source: &Path, into: &Path) -> Result<()> {
    need("java", "default-jre-headless")?;
    let mut maven = Command::new(need("mvn", "maven")?);
    maven.current_dir(source).args(["--batch-mode", "--quiet", "dependency:copy-dependencies"]);
    output(maven.arg(format!("-DoutputDirectory={}", into.display()))).map(drop)
}

fn node_packages(name: &str, source: &Path) -> Result<PathBuf> {
    cached(name, source, |into| {
        output(Command::new("cp").arg("-r").arg(source.join(".")).arg(into))?;
        output(Command::new(need("npm", "npm")?).current_dir(into).args(["ci", "--ignore-scripts"])).map(drop)
    })
}

fn python(name: &str, source: &Path) -> Result<PathBuf> {
    let environment = cached(name, source, |into| {
        output(Command::new(need("python3", "python3")?).args(["-m", "venv"]).arg(into))
            .context("install Python's venv module: sudo apt-get install python3-venv")?;
        let mut pip = Command::new(into.join("bin/python"));
        output(pip.args(["-m", "pip", "install", "--requirement"]).arg(source.join("requirements.txt"))).map(drop)
    });
    Ok(environment?.join("bin/python"))
}

/// `SPANFERRY_CACHE`, or else `spanferry` in the user's cache folder.
pub fn cache() -> Result<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let user_cache = || variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
    let cache =
        variable("SPANFERRY_CACHE").or_else(|| Some(user_cache()?.join("spanferry"))).context("set SPANFERRY_CACHE")?;
    fs::create_dir_all(&cache)?;
    Ok(cache)
}

/// Checks for what librdkafka's build needs. Without libcurl it would quietly leave out OAuth.
pub fn need_build_tools() -> Result<()> {
    for (program, package) in [("cc", "build-essential"), ("make", "make"), ("pkg-config", "pkg-config")] {
        need(program, package)?;
    }
    for (library, package) in [("openssl", "libssl-dev"), ("zlib", "zlib1g-dev"), ("libcurl", "libcurl4-openssl-dev")] {
        need_library(library, package)?;
    }
    Ok(())
}

/// Like [`need`], for a library that `pkg-config` knows.
pub fn need_library(library: &str, package: &str) -> Result<()> {
    match output(Command::new("pkg-config").args(["--exists", library])) {
        Ok(_) => Ok(()),
        Err(_) => install(library, package),
    }
}

/// Like [`need`], for a Debian package that has neither a program nor headers.
pub fn need_package(package: &str) -> Result<()> {
    match on_path("dpkg").map(|dpkg| output(Command::new(dpkg).args(["--status", package]))) {
        Some(Err(_)) => install(package, package),
        _ => Ok(()),
    }
}

/// A program on the PATH. As root on Debian it is installed; otherwise the error names the command.
pub fn need(program: &str, package: &str) -> Result<PathBuf> {
    if on_path(program).is_none() {
        install(program, package)?;
    }
    on_path(program).with_context(|| format!("`{program}` is not on the PATH"))
}

fn install(what: &str, package: &str) -> Result<()> {
    if !can_install() {
        bail!("`{what}` is missing; on Debian or Ubuntu: sudo apt-get install {package}");
    }
    eprintln!("installing {package}");
    output(Command::new("apt-get").arg("update"))?;
    let mut apt = Command::new("apt-get");
    apt.env("DEBIAN_FRONTEND", "noninteractive").args(["install", "--yes", "--no-install-recommends", package]);
    output(&mut apt).map(drop)
}

fn can_install() -> bool {
    on_path("apt-get").is_some() && output(Command::new("id").arg("-u")).is_ok_and(|id| id.trim() == "0")
}

fn on_path(program: &str) -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os("PATH")?).map(|folder| folder.join(program)).find(|path| path.is_file())
}

/// `arguments` are flags of `go build`, and then the package.
fn go_program(name: &str, source: &Path, arguments: &[&str]) -> Result<PathBuf> {
    let folder = cached(name, source, |into| {
        let go = on_path("go").context("Go 1.26 or later is missing; install it from https://go.dev/dl")?;
        run(Command::new(go)
            .current_dir(source)
            .args(["build", "-buildvcs=false", "-o"])
            .arg(into.join(name))
            .args(arguments))
    });
    Ok(folder?.join(name))
}

/// Debian keeps the server's programs off the PATH.
fn postgres() -> Result<PathBuf> {
    let find = || {
        let debian = fs::read_dir("/usr/lib/postgresql")
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path().join("bin/initdb"));
        Some(
            on_path("initdb")
                .or_else(|| debian.filter(|path| path.is_file()).max())?
                .canonicalize()
                .ok()?
                .parent()?
                .to_owned(),
        )
    };
    if find().is_none() {
        install("initdb", "postgresql")?;
    }
    find().context("put PostgreSQL's `initdb` on the PATH")
}

/// Unpacking it does not bring the libraries that it needs.
fn pgbouncer() -> Result<PathBuf> {
    let program = debian_program("pgbouncer", "usr/sbin", &["pgbouncer"])?;
    let starts = || output(Command::new(&program).arg("--version"));
    if starts().is_err() {
        need_library("libcares", "libc-ares-dev")?;
        need_library("libevent", "libevent-dev")?;
        starts().context("put a working `pgbouncer` on the PATH")?;
    }
    Ok(program)
}

/// Unpacks Debian's packages instead of installing them, which would start a system service. All but the first
/// package exist only in some releases.
fn debian_program(program: &str, folder: &str, packages: &[&str]) -> Result<PathBuf> {
    if let Some(path) = on_path(program) {
        return Ok(path);
    }
    let root = cached(packages[0], &workspace().join("xtask/servers").join(packages[0]), |into| {
        if can_install() {
            output(Command::new("apt-get").arg("update"))?;
        }
        let unpack = r#"apt-get download "$0" && { for other; do apt-get download "$other" || true; done; } &&
                        for package in *.deb; do dpkg --extract "$package" .; done"#;
        output(Command::new("sh").args(["-c", unpack]).args(packages).current_dir(into))
            .map(drop)
            .with_context(|| format!("put `{program}` on the PATH"))
    });
    Ok(root?.join(folder).join(program))
}

/// The folder that `make` fills once for each state of the files in `source`.
fn cached(name: &str, source: &Path, make: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let mut pins: Vec<PathBuf> =
        fs::read_dir(source).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    pins.sort();
    let mut hasher = DefaultHasher::new();
    pins.iter().filter_map(|pin| fs::read(pin).ok()).for_each(|bytes| bytes.hash(&mut hasher));
    let folder = cache()?.join(format!("{name}-{:016x}", hasher.finish()));

    let lock = File::create(cache()?.join(format!("{name}.lock")))?;
    lock.lock()?;
    let complete = folder.join(".complete");
    if !complete.exists() {
        eprintln!("fetching {name} into {}; this happens once, and can take several minutes", folder.display());
        let _ = fs::remove_dir_all(&folder);
        fs::create_dir_all(&folder)?;
        make(&folder).with_context(|| format!("cannot fetch {name}"))?;
        File::create(complete)?;
    }
    Ok(folder)
}
