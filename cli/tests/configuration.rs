//! Flags, variables and the file. No case gets as far as a network.

use std::process::Command;

fn failure(file: &[u8], variables: &[(&str, &str)], arguments: &[&str]) -> String {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("spanferry.toml");
    std::fs::write(&path, file).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_spanferry"));
    let output =
        command.args(arguments).arg("--config").arg(path).env_clear().envs(variables.iter().copied()).output().unwrap();
    assert!(matches!(output.status.code(), Some(1 | 2)), "{output:?}");
    String::from_utf8(output.stdout).unwrap() + &String::from_utf8(output.stderr).unwrap()
}

/// Every topic here is invalid, so that the error shows which one won.
const FILE: &str = "brokers = ['127.0.0.1:1']\ntopic = 'from top'\nbackend = 'http://127.0.0.1:1'\n";

#[test]
fn a_flag_beats_a_variable_which_beats_the_commands_table_which_beats_the_top() {
    let with_table = format!("{FILE}[consume]\ntopic = 'from table'\n[produce]\ntopic = 'from elsewhere'");
    let variable = [("SPANFERRY_TOPIC", "from variable")];
    assert!(failure(FILE.as_bytes(), &[("SPANFERRY_TOPIC", "")], &["consume"]).contains("from top"));
    assert!(failure(with_table.as_bytes(), &[], &["consume"]).contains("from table"));
    assert!(failure(with_table.as_bytes(), &variable, &["consume"]).contains("from variable"));
    assert!(failure(with_table.as_bytes(), &variable, &["consume", "--topic", "from flag"]).contains("from flag"));
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let windows = format!("\u{feff}\r\n{}MAX_PENDING = '1 mib'", FILE.replace('\n', "\r\n").replace("topic", "Topic"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [windows.as_bytes(), &utf16] {
        assert!(failure(file, &[], &["consume"]).contains("\"from top\" is no topic name"));
    }
}

#[test]
fn mistakes_in_the_file_are_named() {
    let cases = [
        ("borkers = 'a:1'", "unknown key `borkers`; did you mean `brokers`?"),
        ("[consume]\notlp-http = 'a:1'", "in [consume]: unknown key `otlp-http`"),
        ("linger = 30", "invalid value '30' for '--linger <value>': expected a duration"),
        ("log-format = 'xml'", "possible values: text, json"),
        ("group = ['a', 'b']", "`group` takes one value"),
        ("max-pending = '1MiB'\nmax_pending = '2MiB'", "set twice"),
        ("\ntopic = unquoted", "line 2"),
    ];
    for (file, expected) in cases {
        let message = failure(file.as_bytes(), &[], &["consume"]);
        assert!(message.contains("spanferry.toml") && message.contains(expected), "{message}");
    }
}

#[test]
fn a_kafka_setting_that_voids_the_guarantee_is_refused_by_name() {
    let in_file = format!("{FILE}[kafka-option]\nenable.auto.commit = true");
    assert!(failure(in_file.as_bytes(), &[], &["consume"]).contains("`enable.auto.commit` cannot be changed"));
    assert!(failure(FILE.as_bytes(), &[], &["consume", "-X", "acks=1"]).contains("`acks` cannot be changed"));
}

#[test]
fn errors_do_not_repeat_secrets() {
    let messages = [
        failure(b"kafka-option = \"sasl.password=hunter2", &[], &["consume"]),
        failure(FILE.as_bytes(), &[], &["consume", "-X", "sasl.password:hunter2"]),
        failure(FILE.as_bytes(), &[], &["consume", "--backend", "htp://user:hunter2@host"]),
    ];
    assert!(messages.iter().all(|message| !message.contains("hunter2")), "{messages:?}");
}

#[test]
fn a_missing_backend_is_wrong_usage() {
    for command in [&["consume"][..], &["replay", "--since", "1h"], &["dlq", "replay"]] {
        let mut process = Command::new(env!("CARGO_BIN_EXE_spanferry"));
        let output = process.args(command).args(["--brokers", "127.0.0.1:1"]).env_clear().output().unwrap();
        assert!(output.status.code() == Some(2) && String::from_utf8_lossy(&output.stderr).contains("--backend"));
    }
}
