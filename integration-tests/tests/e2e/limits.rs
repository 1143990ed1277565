//! Large, slow and numerous senders.

use std::io::{Read, Write};
use std::net::TcpStream;

use spanferry_integration_tests::audit::spans_mut;
use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::client::{self, PROTOBUF, gzip};
use spanferry_integration_tests::generator::{self, Generator, noise, text};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{PATIENCE, RUNTIME, eventually};
use spanferry_xtask::net::loopback;

#[test]
fn a_10_mb_trace_crosses_a_1_mb_topic_whole() {
    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    pipeline.topic.create(3, &[("max.message.bytes", "1000000")]);
    let mut trace = Generator::new(3, 1000).request(1000);
    spans_mut(&mut trace).for_each(|span| span.attributes.push(text("payload", noise(10_000))));
    let (gateway, _consumer) = (pipeline.gateway(&["--kafka-timeout", "60s"]), pipeline.consumer(&backend.url(), &[]));
    backend.audit(&gateway.send(&trace)).assert_exactly_once();
}

#[test]
fn bodies_that_inflate_to_16_gib_are_refused_under_a_memory_cap() {
    let pipeline = Pipeline::shared();
    let capped = ["sh", "-c", r#"ulimit -d 600000 && exec "$@""#, "sh"];
    let mut command = pipeline.wrapped(&capped, &["produce"]);
    command.env("TOKIO_WORKER_THREADS", "2");
    let gateway = pipeline.launch(command);
    let (url, zeros) = (gateway.url(), vec![0; 64 << 20]);
    let mut gzip_member = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    gzip_member.write_all(&zeros).unwrap();
    for (encoding, member) in [("gzip", gzip_member.finish().unwrap()), ("zstd", zstd::encode_all(&*zeros, 3).unwrap())]
    {
        let body = bytes::Bytes::from(member.repeat(256));
        let send = || client::post(&url, &[PROTOBUF, ("content-encoding", encoding)], body.clone()).status;
        assert_eq!(send(), 413);
        let together =
            std::thread::scope(|scope| [(); 8].map(|()| scope.spawn(send)).map(|sender| sender.join().unwrap()));
        assert!(together.iter().all(|status| [413, 503].contains(status)), "{together:?}");
    }
    let small = gzip(&prost::Message::encode_to_vec(&generator::request(4)));
    assert!(client::post(&url, &[PROTOBUF, ("content-encoding", "gzip")], small).is_acknowledgement());
}

fn answer(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.read_to_end(&mut bytes).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

#[test]
fn silent_and_slow_senders_are_cut_off() {
    let gateway = Pipeline::shared().gateway(&["--read-timeout", "1s"]);
    let head =
        "POST /v1/traces HTTP/1.1\r\nhost: test\r\ncontent-type: application/json\r\ncontent-length: 100\r\n\r\n{";
    let [silent, half_a_head, half_a_body] = ["", &head[..30], head].map(|text| {
        let mut stream = TcpStream::connect(loopback(gateway.http)).unwrap();
        stream.write_all(text.as_bytes()).unwrap();
        stream
    });
    assert_eq!([answer(silent), answer(half_a_head)], ["", ""]);
    assert!(answer(half_a_body).starts_with("HTTP/1.1 503"));
}

#[test]
fn connections_beyond_the_limit_are_closed() {
    let pipeline = Pipeline::shared();
    let gateway = pipeline.gateway(&["--max-connections", "3", "--read-timeout", "10m"]);
    let [a, b, c, fourth] = [(); 4].map(|()| TcpStream::connect(loopback(gateway.http)).unwrap());
    assert_eq!(answer(fourth), "");
    assert_eq!(gateway.metric("connections_refused_total"), 1.0);
    drop((a, b, c));
    eventually("there is room again", || RUNTIME.block_on(client::export(&gateway.url(), "".into())).is_ok());
}
