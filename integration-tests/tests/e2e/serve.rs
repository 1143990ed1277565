//! `spanferry serve`.

use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{RUNTIME, browser, client, eventually, store};
use spanferry_store::Store;
use spanferry_xtask::postgres::PASSWORD;

use crate::store::{of, put, span};

#[test]
fn it_shows_what_another_process_stores_and_changes_nothing() {
    let pipeline = Pipeline::local();
    let (writer, database) = (pipeline.run_all(&[]), pipeline.path("data/spans.db"));
    let mut command = pipeline.command(&["serve", "--backend", &format!("sqlite:{database}")]);
    // It is meant for a consumer, which may share its settings.
    command.env("SPANFERRY_STORE_RETENTION", "1ms");
    let mut node = pipeline.launch(command);
    eventually("it is ready", || node.get("/readyz").status == 200);
    writer.send(&of("web", vec![span(0xabc, 1, 0, "checkout", 5)]));
    eventually("it shows the trace", || node.get("/traces").text().contains("web: checkout"));
    drop(writer);

    // SQLite changes this number whenever another connection commits.
    let watcher = rusqlite::Connection::open(&database).unwrap();
    let version = || watcher.query_row("PRAGMA data_version", [], |row| row.get::<_, i64>(0)).unwrap();
    let before = version();
    node.restart();
    for path in ["/trace?id=abc", "/api/traces/abc", "/api/v3/traces/abc"] {
        assert!(node.get(path).text().contains("checkout"), "{path}");
    }
    eventually("it is ready", || node.get("/readyz").status == 200);
    assert!(browser::load(&node.admin_url("/?paused"), "serve").contains("The store answers."));
    assert!(client::get(&node.url()).is_err(), "it receives spans");
    node.stop();
    assert_eq!(version(), before);
}

#[test]
fn it_has_the_admin_addresss_guards_and_is_ready_only_while_the_database_answers() {
    let (pipeline, (mut postgres, _data)) = (Pipeline::local(), store::start_postgres());
    put(&Store::postgres(&postgres.url(), None).unwrap(), &of("web", vec![span(0xabc, 1, 0, "checkout", 5)]));
    let node = pipeline.launch(pipeline.command(&["serve", "--backend", &postgres.url()]));
    let guarded = pipeline.launch(pipeline.command(&["serve", "--backend", &postgres.url(), "--admin-token", "t0"]));
    let status = |url: String, headers: &[(&str, &str)]| {
        RUNTIME.block_on(client::send(client::builder().build().unwrap().get(url), headers)).unwrap().status
    };
    for path in ["/traces", "/api/services", "/api/v3/traces/abc"] {
        assert_eq!(status(node.admin_url(path), &[("host", "rebound.example")]), 403);
        assert_eq!(status(guarded.admin_url(path), &[]), 401);
        assert_eq!(status(guarded.admin_url(path), &[("authorization", "Bearer t0")]), 200);
    }

    eventually("it is ready", || node.get("/readyz").status == 200);
    postgres.crash().unwrap();
    eventually("it is not ready", || node.get("/readyz").status == 503);
    let (page, answer) = (node.get("/").text(), node.get("/api/v3/services"));
    assert!(page.contains("The store cannot be read.") && answer.status == 500, "{answer:?}");
    assert!([page, answer.text(), node.log()].iter().all(|text| !text.contains(PASSWORD)));
    assert_eq!(node.get("/healthz").status, 200);
    postgres.resume().unwrap();
    eventually("it is ready again", || node.get("/readyz").status == 200);
}

#[test]
fn it_refuses_what_is_no_store_and_creates_none() {
    let pipeline = Pipeline::local();
    let missing = pipeline.path("missing.db");
    for (backend, expected) in [(format!("sqlite:{missing}"), "there is no store"), ("stdout".into(), "own store")] {
        let finished = pipeline.run(&["serve", "--backend", &backend]);
        assert!(!finished.success && finished.errors.contains(expected), "{finished:?}");
    }
    assert!(!std::path::Path::new(&missing).exists());
}
