//! TLS and tokens, towards senders and towards the backend.

use prost::Message;
use reqwest::{Certificate, Identity};
use spanferry_integration_tests::audit::SpanSet;
use spanferry_integration_tests::backend::{Backend, Reply};
use spanferry_integration_tests::certificates::{path, read};
use spanferry_integration_tests::client::{self, PROTOBUF};
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_integration_tests::{RUNTIME, eventually, generator, jaeger};
use spanferry_xtask::net::loopback;
use tonic::Code;

use crate::consumer::fill;
use crate::producer::in_topic;

/// Sends over HTTPS and over gRPC, and returns the spans if both were acknowledged and `None` if neither connected.
fn send_over_tls(gateway: &Node, ca: &str, identity: Option<&str>) -> Option<SpanSet> {
    let client = || {
        let builder = client::builder().tls_certs_only([Certificate::from_pem(read(ca).as_bytes()).unwrap()]);
        let pem = identity.map(|name| read(&format!("{name}.pem")) + &read(&format!("{name}.key")));
        pem.into_iter().fold(builder, |builder, pem| builder.identity(Identity::from_pem(pem.as_bytes()).unwrap()))
    };
    let requests = [generator::request(8), generator::request(8)];
    let post = client().build().unwrap().post(gateway.url().replace("http", "https")).body(requests[0].encode_to_vec());
    let http = RUNTIME.block_on(client::send(post, &[PROTOBUF])).ok()?;
    let grpc =
        client::grpc(client(), &format!("https://{}", loopback(gateway.grpc)), &[], &requests[1].encode_to_vec())
            .ok()?;
    assert!(http.is_acknowledgement() && grpc.grpc_status().code() == Code::Ok);
    Some(SpanSet::of(&requests))
}

#[test]
fn receivers_speak_tls_and_pick_up_a_renewed_certificate() {
    let pipeline = Pipeline::shared();
    let install = |name: &str| ["pem", "key"].map(|kind| pipeline.write_file(kind, read(&format!("{name}.{kind}"))));
    let [certificate, key] = install("server");
    let gateway = pipeline.gateway(&["--tls-cert", &certificate, "--tls-key", &key]);
    in_topic(&pipeline, &send_over_tls(&gateway, "ca.pem", None).unwrap()).assert_exactly_once();
    assert!(RUNTIME.block_on(client::export(&gateway.url(), "".into())).is_err());
    gateway.await_log("TLS failed");

    assert!(send_over_tls(&gateway, "other-ca.pem", None).is_none());
    install("stranger");
    eventually("the new certificate is served", || send_over_tls(&gateway, "other-ca.pem", None).is_some());
}

#[test]
fn receivers_can_require_a_client_certificate() {
    let pipeline = Pipeline::shared();
    let arguments =
        ["--tls-cert", &path("server.pem"), "--tls-key", &path("server.key"), "--tls-client-ca", &path("ca.pem")];
    let gateway = pipeline.gateway(&arguments);
    assert!(
        send_over_tls(&gateway, "ca.pem", Some("stranger")).is_none()
            && send_over_tls(&gateway, "ca.pem", None).is_none()
    );
    gateway.await_log("UnknownIssuer");
    in_topic(&pipeline, &send_over_tls(&gateway, "ca.pem", Some("client")).unwrap()).assert_exactly_once();
    assert_eq!(pipeline.topic.spans().len(), 16);
}

#[test]
fn receivers_can_require_a_token_and_follow_its_rotation() {
    let pipeline = Pipeline::shared();
    let file = pipeline.write_file("tokens", "\u{feff}# senders\r\nfirst-secret\r\n\r\n second-secret \r\n");
    let gateway = pipeline.gateway(&["--auth-token-file", &file, "--log-level", "debug"]);
    let request = generator::request(8);
    let post = |credentials| {
        client::post(&gateway.url(), &[PROTOBUF, ("authorization", credentials)], request.encode_to_vec())
    };
    let call =
        |credentials| gateway.grpc(&[("authorization", credentials)], &request.encode_to_vec()).grpc_status().code();
    for wrong in ["", "Bearer ", "Bearer first", "Bearer # senders", "Basic first-secret"] {
        assert!(
            post(wrong).status == 401
                && post(wrong).text().contains("bearer token")
                && call(wrong) == Code::Unauthenticated
        );
    }
    assert!(pipeline.topic.records().is_empty());
    assert_eq!((post("Bearer first-secret").status, call("bearer second-secret")), (200, Code::Ok));
    in_topic(&pipeline, &SpanSet::of([&request])).assert_nothing_lost();

    pipeline.write_file("tokens", "third-secret");
    eventually("the new token works", || post("Bearer third-secret").status == 200);
    assert_eq!(post("Bearer first-secret").status, 401);
    assert!(!(gateway.log() + &gateway.get("/metrics").text()).contains("-secret"));
}

#[test]
fn the_backend_gets_headers_and_a_rotated_token() {
    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    pipeline.topic.create(1, &[]);
    backend.script(|request| {
        let expected = [("authorization", "Bearer new-secret"), ("x-scope-orgid", "shop"), ("x-api-key", "key-secret")];
        if expected.iter().all(|(name, value)| request.headers[*name] == value) {
            Reply::Accept
        } else {
            Reply::Status(401)
        }
    });
    let written = fill(&pipeline, 0, 2);
    let (token, key) = (
        pipeline.write_file("token", "old-secret\n"),
        format!("X-Api-Key=@{}", pipeline.write_file("key", "key-secret")),
    );
    let headers = ["--backend-token-file", &token, "--backend-header", "X-Scope-OrgID: shop", "--backend-header", &key];
    let consumer = pipeline.consumer(&backend.url(), &[&headers[..], &["--log-level", "debug"]].concat());
    consumer.await_log("HTTP 401 Unauthorized");
    pipeline.write_file("token", "new-secret\n");
    backend.audit(&written).assert_exactly_once();
    assert!(!consumer.log().contains("-secret"));
}

#[test]
fn real_jaeger_is_reached_over_tls_and_mutual_tls() {
    let (mut jaeger, _data) = jaeger::start();
    let set = |protocol, key, file| format!("--set=receivers.otlp.protocols.{protocol}.tls.{key}={}", path(file));
    let (ca, other_ca, certificate, key) =
        (path("ca.pem"), path("other-ca.pem"), path("client.pem"), path("client.key"));
    let (trusting, identified) =
        (["--backend-ca", &ca], ["--backend-ca", &ca, "--backend-cert", &certificate, "--backend-key", &key]);
    let server = [("cert_file", "server.pem"), ("key_file", "server.key"), ("client_ca_file", "ca.pem")];
    let modes = [
        (&server[..2], ["--backend-ca", &other_ca], "UnknownIssuer", &trusting[..]),
        (&server[..], trusting, "client certificate", &identified[..]),
    ];
    for (settings, wrong, cause, right) in modes {
        jaeger.arguments =
            settings.iter().flat_map(|(key, file)| [set("http", *key, *file), set("grpc", *key, *file)]).collect();
        jaeger.restart().unwrap();
        for url in [jaeger.http_url(), jaeger.grpc_url()].map(|url| url.replace("://", "s://")) {
            let (pipeline, request) = (Pipeline::shared(), generator::request(8));
            pipeline.topic.create(1, &[]);
            pipeline.topic.write(0, &[request.encode_to_vec()]);
            let mut refused = pipeline.consumer(&url, &wrong);
            refused.await_log(cause);
            refused.stop();
            let _consumer = pipeline.consumer(&url, right);
            pipeline.await_commits();
            crate::jaeger::assert_in_jaeger(&jaeger, &[request]);
        }
    }
}
