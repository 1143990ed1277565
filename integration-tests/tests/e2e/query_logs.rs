//! Log records in `spanferry query` and in the viewer.

use opentelemetry_proto::tonic::logs::v1::LogRecord;
use serde_json::json;
use spanferry_integration_tests::generator::text;
use spanferry_integration_tests::pipeline::{Finished, Pipeline};
use spanferry_store::Store;

use crate::store::{of, put, span};
use crate::store_logs::{in_trace, keep, log, logs_of};

const HOSTILE: &str = "\x1b[2J<img src=x>\nsecond line";

/// A store in the data folder, with the trace `abc`, two log records of it and two others.
fn filled() -> Pipeline {
    let pipeline = Pipeline::local();
    std::fs::create_dir_all(pipeline.path("data/buffer")).unwrap();
    let store = Store::sqlite(pipeline.path("data/spans.db")).unwrap();
    put(&store, &of("web", vec![span(0xabc, 1, 0, "buy", 5), span(0xeee, 2, 0, "quiet", 5)]));
    let web = vec![
        in_trace(0xabc, LogRecord { severity_number: 9, attributes: vec![text("user", "ada")], ..log(1, "Started") }),
        in_trace(0xabc, LogRecord { severity_number: 17, ..log(2, HOSTILE) }),
    ];
    keep(&store, &logs_of("web", web));
    keep(&store, &logs_of("db", vec![log(3, &"long ".repeat(20_000)), in_trace(0xdef, log(4, "orphan"))]));
    pipeline
}

fn query(pipeline: &Pipeline, flags: &str) -> Finished {
    pipeline.run(&Vec::from_iter(["query"].into_iter().chain(flags.split_whitespace())))
}

#[test]
fn logs_are_listed_escaped_and_found_by_each_flag() {
    let pipeline = filled();
    assert_eq!(
        query(&pipeline, "--logs abc").out,
        "TIME                      SEVERITY  SERVICE  TRACE                             MESSAGE\n\
         1970-01-01T00:00:02.000Z  ERROR     web      00000000000000000000000000000abc  \\u{1b}[2J<img src=x>\\nsecond line\n\
         1970-01-01T00:00:01.000Z  INFO      web      00000000000000000000000000000abc  Started  user=ada\n"
    );
    let seconds = |flags: &str| {
        let listed = query(&pipeline, &format!("--logs {flags}"));
        assert!(listed.success && listed.out.len() < 10_000, "{listed:?}");
        String::from_iter(listed.out.lines().skip(1).map(|line| &line[18..19]))
    };
    for (flags, expected) in [
        ("", "4321"),
        ("--sort oldest --limit 3", "123"),
        ("--service db", "43"),
        ("--severity Warn", "2"),
        ("--log sTARTED", "1"),
        ("--since 1970-01-01T00:00:02Z --until 1970-01-01T00:00:03Z", "32"),
        ("abc --service db", ""),
    ] {
        assert_eq!(seconds(flags), expected, "{flags}");
    }
    let first = query(&pipeline, "--logs --limit 3");
    let (_, place) = first.errors.split_once("add ").unwrap();
    assert_eq!(seconds(place), "1");

    let exported = query(&pipeline, "--logs --json --severity error").json_lines();
    let record = &exported[0]["resourceLogs"][0]["scopeLogs"][0]["logRecords"][0];
    assert_eq!((exported.len(), &record["body"]["stringValue"]), (1, &json!(HOSTILE)));
}

#[test]
fn a_flag_that_does_not_apply_is_refused_by_name() {
    let pipeline = filled();
    let for_spans =
        ["--spans", "--operation=a", "--tag=a", "--min-duration=1s", "--max-duration=1s", "--state=finished"];
    for flag in for_spans.into_iter().chain(["--sort longest", "--sort shortest"]) {
        let refused = query(&pipeline, &format!("--logs {flag}"));
        let expected = format!("{} does not apply", flag.split('=').next().unwrap());
        assert!(!refused.success && refused.errors.contains(&expected), "{refused:?}");
    }
    let refused = query(&pipeline, "--severity warn");
    assert!(!refused.success && refused.errors.contains("--severity applies only to log records"), "{refused:?}");
}

#[test]
fn a_trace_is_shown_with_its_logs() {
    let pipeline = filled();
    let drawn = query(&pipeline, "abc").out;
    let (trace, logs) = drawn.split_once("\n\n").unwrap();
    assert!(trace.contains("web: buy") && !drawn.contains('\x1b'), "{drawn}");
    assert!(
        matches!(Vec::from_iter(logs.lines())[..], [_, first, second] if first.contains("Started") && second.contains("ERROR"))
    );
    assert_eq!(query(&pipeline, "eee").out.lines().count(), 2);
    assert_eq!(query(&pipeline, "abc --json").json_lines().len(), 1);
    assert!(query(&pipeline, "def").errors.contains("--logs lists its log records"));

    let node = pipeline.run_all(&[]);
    let page = node.get("/trace?id=abc").text();
    assert!(page.contains("Started") && page.contains("&lt;img src=x&gt;") && !page.contains("<img"), "{page}");
}

#[test]
fn the_viewer_shows_the_first_1000_logs_of_a_trace_and_says_when_there_are_more() {
    let pipeline = filled();
    let (node, store) = (pipeline.run_all(&[]), Store::sqlite(pipeline.path("data/spans.db")).unwrap());
    for (new, shown, has_more) in [(1..=250, 250, false), (251..=1001, 1000, true)] {
        keep(&store, &logs_of("web", new.map(|line| in_trace(0xeee, log(line, &format!("line {line}")))).collect()));
        let page = node.get("/trace?id=eee").text();
        let lines = page.split("<td>line ").skip(1).map(|rest| rest.split('<').next().unwrap().parse::<u64>().unwrap());
        assert!(lines.eq(1..=shown), "{page}");
        assert_eq!((page.matches("<h2>Logs").count(), page.contains("There may be more")), (1, has_more));
    }
}

#[test]
fn a_store_is_found_where_its_url_says_and_is_never_created() {
    let pipeline = filled();
    let run = |flags: &[&str]| pipeline.command(flags).current_dir(pipeline.scratch.path()).output().unwrap();
    for url in
        ["sqlite://data/spans.db", "sqlite:data/spans.db", &format!("sqlite://{}", pipeline.path("data/spans.db"))]
    {
        let listed = run(&["query", "--backend", url]);
        assert!(String::from_utf8_lossy(&listed.stdout).contains("web: buy"), "{listed:?}");
    }
    let listed = run(&["query", "--logs", "--backend", "stdout", "--logs-backend", "sqlite://data/spans.db"]);
    assert!(String::from_utf8_lossy(&listed.stdout).contains("orphan"), "{listed:?}");
    let missing = run(&["query", "--backend", "sqlite://tmp"]);
    assert!(String::from_utf8_lossy(&missing.stderr).contains("there is no store at tmp"), "{missing:?}");
    assert!(!pipeline.scratch.path().join("tmp").exists());
}
