//! `spanferry send`.

use std::path::Path;

use prost::Message;
use spanferry_integration_tests::audit::{SpanSet, spans};
use spanferry_integration_tests::backend::{Backend, Reply};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{Request, client, corpus, facts, fixture, generator, legacy};

/// What a backend gets when `file` is sent to it.
fn sent(file: &Path) -> Vec<Request> {
    let backend = Backend::start();
    let finished = Pipeline::local().run(&["send", file.to_str().unwrap(), "--to", &backend.url()]);
    assert!(finished.success, "{finished:?}");
    backend.take_requests(1)
}

fn line(request: &Request) -> String {
    serde_json::to_string(request).unwrap() + "\n"
}

#[test]
fn a_folder_and_standard_input_reach_the_backend_through_a_gateway() {
    let (pipeline, backend, requests) =
        (Pipeline::shared(), Backend::start(), [(); 5].map(|()| generator::request(3000)));
    let (gateway, _consumer) =
        (pipeline.gateway(&["--max-request-size", "256KiB"]), pipeline.consumer(&backend.url(), &[]));
    std::fs::create_dir_all(pipeline.path("in/deeper")).unwrap();
    let protobuf = requests[2].encode_to_vec();
    pipeline.write_file(
        "in/a.jsonl.gz",
        client::gzip((line(&requests[0]) + "{\"resourceLogs\":[]}\n" + &line(&requests[1])).as_bytes()),
    );
    pipeline.write_file(
        "in/deeper/b.zst",
        zstd::encode_all(&*[&(protobuf.len() as u32).to_be_bytes()[..], &protobuf].concat(), 1).unwrap(),
    );
    pipeline.write_file("in/c.binpb", requests[3].encode_to_vec());
    pipeline.write_file("in/README.md", "Traces.");
    let mut send = pipeline.command(&["send", "in", "-", "--to", &gateway.url()]);
    let printed = legacy::filter(send.current_dir(pipeline.scratch.path()), line(&requests[4]).as_bytes());
    assert_eq!(
        String::from_utf8(printed).unwrap(),
        "in/a.jsonl.gz: sent 6,000 spans (otlp_json, documents of logs or metrics left out: 1)\n\
         in/c.binpb: sent 3,000 spans (otlp_proto)\n\
         in/deeper/b.zst: sent 3,000 spans (otlp_proto)\n\
         standard input: sent 3,000 spans (otlp_json)\n\
         sent 15,000 spans from 4 files; left out 1 whose names are not those of trace files\n"
    );
    backend.audit(&SpanSet::of(&requests)).assert_exactly_once();
}

#[test]
fn it_retries_and_says_when_it_gives_up() {
    let (pipeline, backend, request) = (Pipeline::local(), Backend::start(), generator::request(10));
    let file = pipeline.write_file("spans.json", line(&request));
    backend.always(Reply::Status(503));
    let failed = pipeline.run(&["send", &file, "--to", &backend.url(), "--retry-for", "300ms"]);
    assert!(
        !failed.success && failed.errors.contains("gave up after 300ms, with 0 spans sent: HTTP 503"),
        "{failed:?}"
    );
    let mut replies = [Reply::Reset, Reply::Status(503), Reply::Throttle(1)].into_iter();
    backend.script(move |_| replies.next().unwrap_or(Reply::Accept));
    assert!(pipeline.run(&["send", &file, "--to", &backend.url()]).success);
    backend.audit(&SpanSet::of([&request])).assert_exactly_once();
    backend.always(Reply::Partial(4));
    let partly = pipeline.run(&["send", &file, "--to", &backend.url()]);
    assert!(!partly.success && partly.out.contains("sent 6 spans"), "{partly:?}");
}

#[test]
fn a_bad_file_or_line_is_named_and_costs_no_other() {
    let (pipeline, backend, requests) = (Pipeline::local(), Backend::start(), [(); 2].map(|()| generator::request(10)));
    let files = [
        ("package.json", r#"{"name": "shop"}"#.to_owned(), "is not OTLP, Jaeger, Zipkin or flat JSON spans"),
        ("empty.json", String::new(), "it holds no spans"),
        ("none.json", r#"{"data": [], "total": 0}"#.into(), "it holds no spans"),
        ("logs.json", r#"{"resourceLogs": [{}]}"#.into(), "it holds no spans"),
        ("torn.jsonl", line(&requests[0]) + "{\"resourceSpans\": [\n" + &line(&requests[1]), "line 2: invalid JSON"),
    ];
    let paths = files.each_ref().map(|(name, content, _)| pipeline.write_file(name, content));
    let finished =
        pipeline.run(&[&["send", "--to", &backend.url()][..], &paths.each_ref().map(String::as_str)].concat());
    for (name, _, cause) in files {
        assert!(
            finished.errors.lines().any(|line| line.contains(name) && line.contains(cause)),
            "{name}: {finished:?}"
        );
    }
    assert!(!finished.success && finished.errors.contains("5 of 5 files"));
    backend.audit(&SpanSet::of(&requests)).assert_exactly_once();
}

fn assert_saving_changes_nothing(file: &Path) {
    let (pipeline, text) = (Pipeline::local(), std::fs::read_to_string(file).unwrap());
    let convert = |bytes: &[u8]| legacy::filter(&mut pipeline.command(&["send", "--to", "stdout"]), bytes);
    let loose = format!("\u{feff}\r\n\r\n{}\r\n", text.replace('\n', "\r\n\r\n"));
    let utf16 = |unit: fn(u16) -> [u8; 2]| Vec::from_iter(loose.encode_utf16().flat_map(unit));
    let expected = convert(text.as_bytes());
    for saved in [
        loose.clone().into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        utf16(u16::to_le_bytes)[2..].into(),
    ] {
        assert!(convert(&saved) == expected && !expected.is_empty(), "{}", file.display());
    }
}

#[test]
fn byte_order_marks_utf16_crlf_and_blank_lines_change_nothing() {
    for name in ["request.json", "formats/jaeger-batch.json", "formats/zipkin-v1.json", "formats/zipkin-v2.json"] {
        assert_saving_changes_nothing(fixture(name).as_ref());
    }
}

#[test]
fn every_file_of_the_corpus_is_sent_with_its_span_count() {
    let Some(manifest) = corpus::file("MANIFEST.tsv") else { return };
    let manifest = std::fs::read_to_string(manifest).unwrap();
    for row in manifest.lines().skip(1).map(|row| Vec::from_iter(row.split('\t'))) {
        let file = corpus::file(row[0]).unwrap();
        // Each of these has one span with both ends of a call.
        let split =
            usize::from(["zipkin-v1-json/merged-spans.json", "zipkin-v1-json/span-rpc-ipv6.json"].contains(&row[0]));
        assert_eq!(sent(&file).iter().flat_map(spans).count(), row[2].parse::<usize>().unwrap() + split, "{}", row[0]);
        if row[0].contains(".json") {
            assert_saving_changes_nothing(&file);
        }
    }
    assert!(manifest.lines().count() > 40);
}

#[test]
fn the_converter_pairs_of_the_corpus_agree() {
    let Some(folder) = corpus::file("") else { return };
    let changes = |input: &Path, expected: &str| {
        facts::changes(&facts::of_otlp(&sent(&folder.join(expected))), &facts::of_otlp(&sent(input)))
    };
    for (input, expected) in [
        ("jaeger-model-json/to-ui-01.json", "jaeger-json/ui-01.json"),
        ("otlp-json/otlp2jaeger-in.json", "jaeger-json/otlp2jaeger-out.json"),
        ("otlp-json/astronomy-checkout.json", "otlp-proto/astronomy-checkout.binpb"),
    ] {
        assert_eq!(changes(&folder.join(input), expected), [""; 0], "{input}");
    }
    assert_eq!(changes(&folder.join("otlp-json/tempo-pushbytes.json"), "jaeger-json/tempo-pushbytes.json"), [""; 0]);

    // As bytes that Jaeger's Go client wrote.
    let pipeline = Pipeline::local();
    let thrift = |format: &str, input: &str, expected: &str| {
        let bytes = legacy::filter(&mut legacy::go("encode", format), &std::fs::read(folder.join(input)).unwrap());
        changes(pipeline.write_file("thrift.bin", bytes).as_ref(), &format!("jaeger-model-json/{expected}"))
    };
    assert_eq!(thrift("jaeger-http", "jaeger-thrift/batch-01.json", "from-jaeger-thrift-01.json"), [""; 0]);
    assert_eq!(thrift("jaeger-compact", "jaeger-thrift/batch-02.json", "from-jaeger-thrift-02.json"), [""; 0]);
    // The input has this address as text where its 16 bytes belong, and the expected output copies that.
    assert_eq!(
        thrift("zipkin-thrift", "zipkin-thrift/spans-01.json", "from-zipkin-thrift-01.json"),
        ["+ peer.ipv6=IAENuAAAAAAAAAAAAADAAQ==", "- peer.ipv6=MjAwMTpkYjg6OmMwMDE="]
    );
    // A number of the wrong length is kept as its bytes, where the expected output has an error message of Go's.
    let bad_values =
        |sign, value| ["double", "i16", "i32", "i64"].map(|kind| format!("{sign} {kind}_bad_value={value}"));
    assert_eq!(
        thrift("zipkin-thrift", "zipkin-thrift/spans-03.json", "from-zipkin-thrift-03.json"),
        [bad_values('+', "AQ=="), bad_values('-', "Cannot parse Zipkin value AQ==: unexpected EOF")].concat()
    );
}
