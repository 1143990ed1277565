//! Headless Chromium.

use std::process::Command;

use spanferry_xtask::process::{Scratch, output};

/// The page's DOM once it has loaded. With `SPANFERRY_SCREENSHOTS` set to a folder, it also saves `name`.png there.
pub fn load(url: &str, name: &str) -> String {
    let profile = Scratch::new().unwrap();
    let mut chromium = Command::new("chromium");
    chromium.args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]);
    chromium.args(["--disable-background-networking", "--disable-component-update", "--window-size=1100,1000"]);
    chromium.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    chromium.arg(format!("--user-data-dir={}", profile.path().display()));
    // It refuses to start its sandbox as root.
    if output(Command::new("id").arg("-u")).unwrap().trim() == "0" {
        chromium.arg("--no-sandbox");
    }
    chromium.args(std::env::var("SPANFERRY_SCREENSHOTS").map(|folder| format!("--screenshot={folder}/{name}.png")));
    output(chromium.args(["--dump-dom", url])).unwrap()
}
