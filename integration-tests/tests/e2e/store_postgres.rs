//! PostgreSQL as it is run in production: with a standby, behind a pooler, and with TLS.

use std::net::TcpListener;
use std::path::Path;

use spanferry_integration_tests::audit::SpanSet;
use spanferry_integration_tests::load::Load;
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::switch::Switch;
use spanferry_integration_tests::{RUNTIME, certificates, eventually, generator, store};
use spanferry_schema::{SpanBatch, SpanParts, Storer};
use spanferry_store::{Query, Store};
use spanferry_xtask::net::{free_port, loopback};
use spanferry_xtask::postgres::{PASSWORD, Postgres, url_at};
use spanferry_xtask::process::Scratch;

use crate::store::put;

fn batch(request: &spanferry_integration_tests::Request) -> SpanBatch {
    SpanBatch::parse(prost::Message::encode_to_vec(request)).unwrap().batch
}

#[test]
fn delivery_survives_an_address_that_leads_to_a_standby_and_then_a_failover() {
    let (mut primary, _data) = store::start_postgres();
    let standby_data = Scratch::new().unwrap();
    let standby = primary.start_standby(standby_data.path()).unwrap();
    let open = |url: &str| Store::postgres(url, None).unwrap();

    let switch = Switch::start(primary.port());
    let pipeline = Pipeline::local();
    let node = pipeline.run_all(&["--backend", &url_at(&[switch.port]), "--poison-after", "1s"]);
    let mut acknowledged = node.send(&generator::request(100));
    store::audit(&open(&primary.url()), &acknowledged).assert_exactly_once();
    switch.point_at(standby.port());
    switch.cut_connections();
    acknowledged.extend(&node.send(&generator::request(100)));
    node.await_log("read-only transaction");
    switch.point_at(primary.port());
    store::audit(&open(&primary.url()), &acknowledged).assert_exactly_once();
    assert!(pipeline.dead_spans().is_empty());
    drop(node);

    let both = url_at(&[standby.port(), primary.port()]);
    let writes = |url: &str| RUNTIME.block_on(open(url).store(batch(&generator::request(1)))).is_ok();
    for (session, expected) in [("read-write", true), ("primary", true), ("standby", false), ("prefer-standby", false)]
    {
        let url = format!("{both}?target_session_attrs={session}");
        assert_eq!(writes(&url), expected, "{session}");
        assert!(!RUNTIME.block_on(open(&url).services()).unwrap().is_empty(), "{session}");
    }
    let silent = TcpListener::bind(loopback(0)).unwrap();
    assert!(writes(&format!("{}?connect_timeout=1", url_at(&[silent.local_addr().unwrap().port(), primary.port()]))));

    let pipeline = Pipeline::local();
    let node = pipeline.run_all(&["--backend", &both, "--poison-after", "1s"]);
    let load = Load::with(&node.url(), 400, |_| {});
    eventually("the second host gets spans", || node.metric("spans_delivered_total") > 0.0);
    primary.crash().unwrap();
    load.advance(100);
    standby.psql("SELECT pg_promote()").unwrap();
    load.advance(100);
    acknowledged.extend(&load.stop());
    store::audit(&open(&standby.url()), &acknowledged).assert_exactly_once();
    assert!(pipeline.dead_spans().is_empty());
}

#[test]
fn nothing_fails_behind_pgbouncer_in_transaction_mode() {
    let (postgres, _data) = store::start_postgres();
    let port = free_port();
    let _pooler = postgres.start_pgbouncer(port).unwrap();
    let client = || {
        let pooled = Store::postgres(&url_at(&[port]), None).unwrap();
        let mut sent = SpanSet::default();
        for _ in 0..15 {
            let request = generator::request(8);
            put(&pooled, &request);
            sent.add(request);
            assert!(!RUNTIME.block_on(pooled.spans(&Query::default())).unwrap().items.is_empty());
            assert_eq!(RUNTIME.block_on(pooled.expire(std::time::Duration::from_secs(3600))).unwrap(), 0);
        }
        store::audit(&pooled, &sent).assert_exactly_once();
    };
    std::thread::scope(|scope| {
        for _ in 0..5 {
            scope.spawn(client);
        }
    });
}

/// Adds users who may connect only with TLS, only without it, and only with a certificate.
fn add_users(postgres: &mut Postgres, folder: &Path) {
    std::fs::write(folder.join("ca.pem"), certificates::read("ca.pem")).unwrap();
    let rules = "hostssl all client 127.0.0.1/32 cert\n\
                 hostssl all spanferry,only_tls 127.0.0.1/32 scram-sha-256\n\
                 hostnossl all spanferry,never_tls 127.0.0.1/32 scram-sha-256\n";
    std::fs::write(folder.join("data/pg_hba.conf"), rules).unwrap();
    let users = ["client", "only_tls", "never_tls"];
    let script = users.map(|user| format!("CREATE USER {user} SUPERUSER PASSWORD '{PASSWORD}';")).concat();
    postgres.psql(&format!("{script} ALTER SYSTEM SET ssl_ca_file = '../ca.pem';")).unwrap();
    postgres.crash().unwrap();
    postgres.resume().unwrap();
}

#[test]
fn each_sslmode_encrypts_and_verifies_as_documented() {
    let (mut postgres, data) = store::start_postgres();
    add_users(&mut postgres, data.path());
    let url = |user: &str, host: &str, query: &str| {
        let query = query.replace("=@", &format!("={}", certificates::path("")));
        format!("postgres://{user}:{PASSWORD}@{host}:{}/postgres?hostaddr=127.0.0.1&{query}", postgres.port())
    };
    let connect = |url: &str, ca: Option<&str>| {
        let store = Store::postgres(url, ca.map(certificates::path).as_deref().map(Path::new))?;
        RUNTIME.block_on(store.services())?;
        let newest = "SELECT CASE WHEN ssl THEN 'encrypted' ELSE 'plaintext' END FROM pg_stat_ssl \
                      JOIN pg_stat_activity USING (pid) WHERE application_name = 'spanferry' \
                      ORDER BY backend_start DESC LIMIT 1";
        Ok(postgres.psql(newest).unwrap())
    };
    let expect = |url: String, ca: Option<&str>, expected: &str| {
        let outcome = connect(&url, ca).unwrap_or_else(|error: spanferry_store::Error| error.to_string());
        assert!(outcome.contains(expected) && !outcome.contains(PASSWORD), "{url} with {ca:?}: {outcome}");
    };
    let (right, wrong) = ("127.0.0.1", "localhost");
    for (user, host, query, expected) in [
        ("spanferry", wrong, "", "encrypted"),
        ("spanferry", wrong, "sslmode=prefer", "encrypted"),
        ("never_tls", right, "", "plaintext"),
        ("spanferry", right, "sslmode=disable", "plaintext"),
        ("only_tls", right, "sslmode=disable", "no pg_hba.conf entry"),
        ("spanferry", right, "sslmode=allow", "plaintext"),
        ("only_tls", right, "sslmode=allow", "encrypted"),
        ("spanferry", wrong, "sslmode=no-verify", "encrypted"),
        ("never_tls", right, "sslmode=no-verify", "no pg_hba.conf entry"),
        ("spanferry", right, "sslmode=require", "name the certificate's authority with sslrootcert"),
        ("spanferry", wrong, "sslmode=require&sslrootcert=@ca.pem", "encrypted"),
        ("spanferry", right, "sslrootcert=@other-ca.pem", "UnknownIssuer"),
        ("spanferry", wrong, "sslmode=verify-ca&sslrootcert=@ca.pem", "encrypted"),
        ("spanferry", right, "sslmode=verify-ca&sslrootcert=@other-ca.pem", "UnknownIssuer"),
        ("spanferry", right, "sslmode=verify-ca", "needs an authority"),
        ("spanferry", right, "sslmode=verify-full&sslrootcert=@ca.pem", "encrypted"),
        ("spanferry", wrong, "sslmode=verify-full&sslrootcert=@ca.pem", "not valid for name"),
        ("spanferry", right, "sslmode=verify-full", "UnknownIssuer"),
        ("spanferry", right, "sslrootcert=system", "UnknownIssuer"),
        ("spanferry", right, "sslrootcert=system&sslmode=require", "needs sslmode=verify-full"),
        ("spanferry", right, "sslrootcert=@ca.key", "has no PEM certificate"),
        ("spanferry", right, "sslmode=verify", "sslmode is disable"),
        ("client", right, "sslcert=@client.pem&sslkey=@client.key", "encrypted"),
        ("client", right, "", "requires a valid client certificate"),
    ] {
        expect(url(user, host, query), None, expected);
    }
    expect(url("spanferry", right, "sslmode=disable"), Some("ca.pem"), "encrypted");
    expect(url("spanferry", wrong, "sslmode=require"), Some("ca.pem"), "not valid for name");
    expect(url("never_tls", right, ""), Some("ca.pem"), "no pg_hba.conf entry");

    let pipeline = Pipeline::local();
    for (host, query) in
        [right, wrong].into_iter().flat_map(|host| [(host, "sslrootcert=system"), (host, "sslmode=require")])
    {
        let mut command = pipeline.command(&["query", "--backend", &url("only_tls", host, query)]);
        let output = command.env("SSL_CERT_FILE", certificates::path("ca.pem")).output().unwrap();
        assert_eq!(output.status.success(), host == right, "{host}, {query}: {output:?}");
    }
}

#[test]
fn a_database_of_the_first_release_opens_whole() {
    let (postgres, _data) = store::start_postgres();
    postgres.psql(include_str!("../../fixtures/store-v1-postgres.sql")).unwrap();
    let store = Store::postgres(&postgres.url(), None).unwrap();
    let sent = SpanBatch::parse_json(include_bytes!("../../fixtures/store-v1-postgres.json")).unwrap().batch;
    let mut expected = SpanSet::default();
    sent.parts().for_each(|part| expected.add_encoded(&SpanParts::request(part.resource, part.scope, part.span)));
    assert_eq!(expected.len(), 2);
    store::audit(&store, &expected).assert_exactly_once();

    assert_eq!(RUNTIME.block_on(store.services()).unwrap(), ["db", "web"]);
    let mut search = Query::default();
    search.service = Some("db".into());
    search.operation = Some("SELECT größe".into());
    search.tags.push("event=retry".parse().unwrap());
    assert_eq!(RUNTIME.block_on(store.traces(&search)).unwrap().items[0].spans.len(), 2);

    // The repeat is stored once only while the hashes are computed as they were.
    RUNTIME.block_on(store.store(sent)).unwrap();
    let new = generator::request(4);
    put(&store, &new);
    expected.add(new);
    store::audit(&store, &expected).assert_exactly_once();
}
