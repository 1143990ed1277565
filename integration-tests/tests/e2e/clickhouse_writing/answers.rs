//! Answers that the test server cannot be made to give, from a proxy before it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Query, RawQuery};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use spanferry_integration_tests::clickhouse::Database;
use spanferry_integration_tests::{RUNTIME, client, eventually, generator};
use spanferry_schema::{Outage, StoreError};
use spanferry_store::{ClickHouseSettings, Store};
use spanferry_xtask::clickhouse::PASSWORD;
use spanferry_xtask::net::loopback;
use tokio_util::task::AbortOnDropHandle;

use super::{SPAN_LINES, blameless, lines, span_lines, try_write, write};

const WRITTEN: (&str, &str) = ("x-clickhouse-summary", r#"{"written_rows":"8"}"#);

#[derive(Clone, Copy)]
enum Conduct {
    Pass,
    /// To inserts.
    Answer(u16, &'static [(&'static str, &'static str)], &'static str),
    /// Passes an insert on, and keeps the answer.
    LoseAnswer,
    /// Passes on an insert without its rows.
    DropBody,
    /// Has the one server do what is asked of the cluster `main`, and refuses to create anything otherwise.
    Cluster,
}

struct Proxy {
    conduct: Arc<Mutex<Conduct>>,
    store: Store,
    _serving: AbortOnDropHandle<std::io::Result<()>>,
}

async fn relay(port: u16, conduct: Conduct, query: String, mut headers: HeaderMap, mut body: Bytes) -> Response {
    if let Conduct::Answer(status, headers, text) = conduct {
        let headers = axum::response::AppendHeaders(headers.iter().copied());
        return (StatusCode::from_u16(status).unwrap(), headers, text).into_response();
    }
    if let Conduct::DropBody = conduct {
        body.clear();
        headers.remove("content-encoding");
    }
    if matches!(conduct, Conduct::Cluster) && body.starts_with(b"CREATE") {
        let statement = String::from_utf8_lossy(&body).into_owned();
        let Some((start, end)) = statement.split_once(" ON CLUSTER `main`") else {
            return StatusCode::BAD_REQUEST.into_response();
        };
        body = format!("{start}{end}").into();
    }
    headers.insert("content-length", body.len().into());
    let request = client::builder().build().unwrap().post(format!("http://{}/?{query}", loopback(port)));
    let mut answer = client::send(request.headers(headers).body(body), &[]).await.unwrap();
    if let Conduct::LoseAnswer = conduct {
        return StatusCode::GATEWAY_TIMEOUT.into_response();
    }
    answer.headers.remove("transfer-encoding");
    (StatusCode::from_u16(answer.status).unwrap(), answer.headers, answer.body).into_response()
}

impl Proxy {
    fn before(database: &Database, parameters: &str) -> Self {
        let conduct = Arc::new(Mutex::new(Conduct::Pass));
        let shared = Arc::clone(&conduct);
        let port = database.http_port;
        let handler = move |Query(names): Query<HashMap<String, String>>, RawQuery(query), headers, body| {
            let conduct = *shared.lock();
            let applies = names.contains_key("insert_deduplication_token") || matches!(conduct, Conduct::Cluster);
            let conduct = if applies { conduct } else { Conduct::Pass };
            relay(port, conduct, query.unwrap(), headers, body)
        };
        let listener = RUNTIME.block_on(tokio::net::TcpListener::bind(loopback(0))).unwrap();
        let through = Database { http_port: listener.local_addr().unwrap().port(), ..database.clone() };
        let serving = RUNTIME.spawn(async { axum::serve(listener, axum::Router::new().fallback(handler)).await });
        let settings = ClickHouseSettings::new(through.url() + parameters);
        Self { conduct, store: Store::clickhouse(&settings).unwrap(), _serving: AbortOnDropHandle::new(serving) }
    }
}

#[test]
fn only_clickhouses_own_confirmation_counts() {
    let database = Database::fresh();
    write(&database.store(), &generator::request(0));
    // One that has only just started cannot be told from one that has restarted.
    eventually("the server has run for a second", || database.sql("SELECT uptime() > 0") == "1");
    let proxy = Proxy::before(&database, "");
    let request = generator::request(8);
    let judge = |conduct| {
        *proxy.conduct.lock() = conduct;
        let error = try_write(&proxy.store, &request).unwrap_err();
        assert!(!error.to_string().contains(PASSWORD), "{error}");
        match error {
            StoreError::Unavailable { outage, .. } => Some(outage),
            StoreError::TooLarge(_) => None,
            StoreError::Rejected(reason) => panic!("{reason}"),
        }
    };
    let failing = Some(Outage::Failing);
    let outage = Some(Outage::Unreachable);
    for (index, (conduct, expected)) in [
        (Conduct::Answer(200, &[], ""), failing),
        (Conduct::Answer(200, &[], "<html>Sign in</html>"), failing),
        (Conduct::Answer(200, &[WRITTEN], "Ok."), failing),
        (Conduct::Answer(200, &[WRITTEN], "__exception__\r\nCode: 243. DB::Exception: No space"), outage),
        (Conduct::Answer(200, &[WRITTEN, ("x-clickhouse-exception-code", "242")], ""), outage),
        (Conduct::Answer(302, &[("location", "/")], ""), failing),
        (Conduct::Answer(400, &[], PASSWORD), failing),
        (Conduct::Answer(403, &[], "Code: 516. DB::Exception: only-for-tests is wrong"), outage),
        (Conduct::Answer(413, &[], ""), None),
        (Conduct::Answer(500, &[], "Code: 241. DB::Exception: (total) memory limit exceeded"), failing),
        (Conduct::Answer(500, &[], "Code: 241. DB::Exception: Query memory limit exceeded"), None),
        (Conduct::Answer(500, &[], "Code: 252. DB::Exception: Too many parts (3000)"), outage),
        (Conduct::Answer(500, &[], "Code: 285. DB::Exception: Too few live replicas"), outage),
        (Conduct::DropBody, failing),
    ]
    .into_iter()
    .enumerate()
    {
        assert_eq!(judge(conduct), expected, "case {index}");
    }
    assert_eq!(database.count("otel_traces"), 0);

    // The rows are stored, but that is not known.
    assert_eq!(judge(Conduct::LoseAnswer), failing);
    *proxy.conduct.lock() = Conduct::Pass;
    write(&proxy.store, &request);
    assert_eq!(database.count("otel_traces"), 8);
    assert_eq!(lines(&database.sql(SPAN_LINES)), span_lines(&request));
}

/// The test server runs nothing `ON CLUSTER`, and its replica never becomes active, so no quorum is reached.
#[test]
fn a_cluster_gets_replicated_tables_and_a_missing_quorum_is_an_outage() {
    let database = Database::fresh();
    let proxy = Proxy::before(&database, "?cluster=main");
    *proxy.conduct.lock() = Conduct::Cluster;
    for answer in [try_write(&proxy.store, &generator::request(4)), try_write(&proxy.store, &generator::logs(4))] {
        assert!(blameless(answer).contains("connection to Keeper"));
    }
    let engines = database.sql("SELECT engine FROM system.tables WHERE database = currentDatabase() ORDER BY name");
    assert_eq!(engines, "ReplicatedMergeTree\n".repeat(3) + "MaterializedView");
}

#[test]
fn a_server_that_never_answers_is_an_outage() {
    let silent = std::net::TcpListener::bind(loopback(0)).unwrap();
    let mut settings = ClickHouseSettings::new(format!("clickhouse+http://{}", silent.local_addr().unwrap()));
    settings.timeout = Duration::from_millis(100);
    let reason = blameless(try_write(&Store::clickhouse(&settings).unwrap(), &generator::request(1)));
    assert!(reason.contains("timed out"), "{reason}");
}
