//! Throw-away certificates for loopback.

use std::process::Command;
use std::sync::LazyLock;

use spanferry_xtask::process::{Scratch, output};

/// `ca` signs `server` and `client`; `other-ca` signs `stranger`, which serves as either.
static FOLDER: LazyLock<Scratch> = LazyLock::new(|| {
    let scratch = Scratch::new().unwrap();
    let issuers = [
        ("ca", None),
        ("other-ca", None),
        ("server", Some("ca")),
        ("client", Some("ca")),
        ("stranger", Some("other-ca")),
    ];
    for (name, issuer) in issuers {
        let mut arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} -keyout {name}.key -out {name}.pem"
        );
        if let Some(issuer) = issuer {
            arguments += &format!(" -CA {issuer}.pem -CAkey {issuer}.key");
            arguments += " -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
        }
        output(Command::new("openssl").current_dir(scratch.path()).args(arguments.split(' '))).unwrap();
    }
    scratch
});

/// The path of a file such as `ca.pem` or `client.key`.
pub fn path(name: &str) -> String {
    FOLDER.path().join(name).display().to_string()
}

pub fn read(name: &str) -> String {
    std::fs::read_to_string(path(name)).unwrap()
}
