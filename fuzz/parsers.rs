//! Every parser. The name of the folder in `FUZZ_CORPUS` picks the target; `cargo xtask fuzz` sets it.
#![no_main]

#[path = "../cli/src/commands/send/documents.rs"]
#[allow(dead_code)]
mod documents;
#[path = "../cli/src/commands/send/reading.rs"]
#[allow(dead_code)]
mod reading;
mod rules;
mod sampling;
mod signals;

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use prost::Message;
use spanferry_schema::otlp::collector::trace::v1::ExportTraceServiceRequest;
use spanferry_schema::strategy::{self, Strategy, Table};
use spanferry_schema::{DecodeError, Encoding, Parsed, Signal, SpanBatch, formats};

static CORPUS: LazyLock<PathBuf> = LazyLock::new(|| std::env::var_os("FUZZ_CORPUS").unwrap().into());

libfuzzer_sys::fuzz_target!(init: seed(), |data: &[u8]| fuzz(data));

/// The project's samples, and each in every encoding.
fn seed() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("../integration-tests/fixtures");
    let samples = ["formats", "signals"].into_iter().flat_map(|folder| fixtures.join(folder).read_dir().unwrap());
    let mut seeds: Vec<_> = samples.map(|file| std::fs::read(file.unwrap().path()).unwrap()).collect();
    for (_, Parsed { batch, .. }) in seeds.clone().into_iter().flat_map(|seed| formats::detect_signal(None, seed)) {
        seeds.extend(Encoding::ALL.iter().flat_map(|encoding| encoding.encode(&batch)).flatten());
    }
    let answers: Vec<_> = seeds.iter().flat_map(|seed| Table::parse(str::from_utf8(seed).ok()?).ok()).collect();
    seeds.extend(answers.iter().map(|table| table.get("checkout").to_json()));
    seeds.push(rules::FILE.into());
    seeds.push(sampling::FILE.into());
    for (index, seed) in seeds.iter().enumerate() {
        std::fs::write(CORPUS.join(format!("seed-{index}")), seed).unwrap();
    }
}

fn fuzz(data: &[u8]) {
    let target = CORPUS.file_name().unwrap().to_str().unwrap();
    Encoding::from_name(target).into_iter().for_each(|encoding| check(encoding.decode(data.to_vec())));
    match target {
        "otlp_json" => check(SpanBatch::parse_json(data)),
        "jaeger_proto" => check(formats::jaeger_post_spans(data)),
        "jaeger_thrift" | "zipkin_thrift" => check(formats::agent_datagram(data)),
        "logs_proto" => check(SpanBatch::parse_as(Signal::Logs, data.to_vec())),
        "logs_json" => json(Signal::Logs, data),
        "metrics_proto" => check(SpanBatch::parse_as(Signal::Metrics, data.to_vec())),
        "metrics_json" => json(Signal::Metrics, data),
        "strategies" => strategies(data),
        "rules" => rules::fuzz(data),
        "sampling" => sampling::fuzz(data),
        "files" => {
            let file = documents::Documents::new(std::io::Cursor::new(data.to_vec()), None);
            let found = file.into_iter().flatten().flatten().take(100);
            let readings = found.flat_map(|document| reading::read(document.bytes, None, None));
            readings.for_each(|reading| check(reading.map(|(_, parsed)| parsed)));
        }
        _ => {}
    }
}

/// As a request, and as a file or a record.
fn json(signal: Signal, data: &[u8]) {
    check(SpanBatch::parse_json_as(signal, data));
    check(Encoding::OtlpJson.decode_as(signal, data.to_vec()));
}

/// What was read is valid OTLP, and written in some encoding, is detected as that and has the same spans.
fn check(parsed: Result<Parsed, DecodeError>) {
    let Some(batch) = parsed.ok().map(|parsed| parsed.batch).filter(|batch| !batch.is_empty()) else { return };
    if batch.signal() != Signal::Traces {
        return signals::check(&batch);
    }
    ExportTraceServiceRequest::decode(batch.otlp().clone()).unwrap();
    let encoding = Encoding::ALL[batch.otlp().len() % Encoding::ALL.len()];
    let Some(messages) = encoding.encode(&batch) else { return };
    let (mut expected, mut found): (Vec<_>, Vec<_>) = (batch.ids().collect(), Vec::new());
    for message in messages {
        let (detected, parsed) = match formats::detect(message) {
            // The stated limit on JSON's nesting is lower than that on protobuf's.
            Err(error) if encoding == Encoding::OtlpJson && error.to_string().contains("recursion limit") => return,
            read => read.unwrap(),
        };
        assert_eq!((detected, parsed.refused), (encoding, None));
        found.extend(parsed.batch.ids());
    }
    expected.sort();
    found.sort();
    assert_eq!(found, expected);
}

fn strategies(data: &[u8]) {
    let _ = strategy::requested_service(data);
    let from_file = Table::parse(&String::from_utf8_lossy(data)).map(|table| table.get("checkout").clone());
    for strategy in [from_file, Strategy::from_json(data)].into_iter().flatten() {
        assert_eq!(Strategy::from_json(&strategy.to_json()).unwrap().to_protobuf(), strategy.to_protobuf());
    }
}
