//! ClickHouse behind TLS.

use std::sync::Arc;

use spanferry_integration_tests::clickhouse::Database;
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{RUNTIME, certificates, eventually, generator};
use spanferry_xtask::net::loopback;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_util::task::AbortOnDropHandle;

use super::{SPAN_LINES, lines, span_lines};

async fn terminate_tls(listener: TcpListener, server: u16) {
    let certificate = CertificateDer::from_pem_file(certificates::path("server.pem")).unwrap();
    let key = PrivateKeyDer::from_pem_file(certificates::path("server.key")).unwrap();
    let builder = ServerConfig::builder_with_provider(Arc::new(default_provider()));
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    let config = builder.with_no_client_auth().with_single_cert(vec![certificate], key).unwrap();
    let acceptor = TlsAcceptor::from(Arc::new(config));
    while let Ok((client, _)) = listener.accept().await {
        let handshake = acceptor.accept(client);
        tokio::spawn(async move {
            tokio::io::copy_bidirectional(&mut handshake.await?, &mut TcpStream::connect(loopback(server)).await?).await
        });
    }
}

#[test]
fn the_certificate_is_verified() {
    let database = Database::fresh();
    let listener = RUNTIME.block_on(TcpListener::bind(loopback(0))).unwrap();
    let outside = Database { http_port: listener.local_addr().unwrap().port(), ..database.clone() };
    let _serving = AbortOnDropHandle::new(RUNTIME.spawn(terminate_tls(listener, database.http_port)));
    let url = outside.url().replace("+http", "+https");
    let pipeline = Pipeline::local();
    let run = |ca| pipeline.run_all(&["--backend", &url, "--backend-ca", &certificates::path(ca), "--linger", "10ms"]);
    let request = generator::request(4);

    let mut distrustful = run("other-ca.pem");
    distrustful.send(&request);
    eventually("the certificate is refused", || distrustful.get("/").text().contains("invalid peer certificate"));
    distrustful.kill();

    let _trustful = run("ca.pem");
    eventually("the spans are stored", || database.count("otel_traces") > 0);
    assert_eq!(lines(&database.sql(SPAN_LINES)), span_lines(&request));
}
