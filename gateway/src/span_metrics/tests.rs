use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use prost::Message;
use spanferry_schema::otlp::collector::trace::v1::ExportTraceServiceRequest;
use spanferry_schema::otlp::common::v1::any_value::Value;
use spanferry_schema::otlp::common::v1::{AnyValue, KeyValue};
use spanferry_schema::otlp::resource::v1::Resource;
use spanferry_schema::otlp::trace::v1::span::SpanKind;
use spanferry_schema::otlp::trace::v1::status::StatusCode;
use spanferry_schema::otlp::trace::v1::{ResourceSpans, ScopeSpans, Span, Status};
use spanferry_schema::{Batch, Signal, SpanParts};

use super::SpanMetrics;

const MINUTE: Duration = Duration::from_secs(60);
const OVERFLOW: &str = r#"otel_metric_overflow="true""#;

fn span(name: &str) -> Span {
    Span { trace_id: vec![1; 16], span_id: vec![2; 8], name: name.into(), ..Span::default() }
}

fn batch(spans: &[(&str, Span)]) -> Batch {
    let resource_spans = |(service, span): &(&str, Span)| {
        let value = Some(AnyValue { value: Some(Value::StringValue((*service).into())) });
        let attributes = vec![KeyValue { key: "service.name".into(), value, ..KeyValue::default() }];
        ResourceSpans {
            resource: Some(Resource { attributes, ..Resource::default() }),
            scope_spans: vec![ScopeSpans { spans: vec![span.clone()], ..ScopeSpans::default() }],
            ..ResourceSpans::default()
        }
    };
    let request = ExportTraceServiceRequest { resource_spans: spans.iter().map(resource_spans).collect() };
    Batch::parse(request.encode_to_vec()).unwrap().batch
}

fn named(names: &[&str]) -> Batch {
    batch(&Vec::from_iter(names.iter().map(|name| ("shop", span(name)))))
}

fn samples(page: &str) -> BTreeMap<String, f64> {
    let lines = Vec::from_iter(page.lines().filter(|line| !line.starts_with('#')));
    let pairs = lines.iter().map(|line| line.rsplit_once(' ').unwrap());
    let samples = BTreeMap::from_iter(pairs.map(|(series, value)| (series.to_owned(), value.parse().unwrap())));
    assert_eq!(samples.len(), lines.len(), "a series stands twice");
    samples
}

/// Each series as `NAME=CALLS`.
fn calls(page: &str) -> Vec<String> {
    let describe = |(series, value): (String, f64)| {
        let labels = series.strip_prefix("traces_span_metrics_calls_total")?;
        Some(format!("{}={value}", labels.split('"').nth(3).unwrap_or("overflow")))
    };
    samples(page).into_iter().filter_map(describe).collect()
}

/// What each span adds to each line of the page.
fn model(spans: &[(&str, Span)], max_series: usize) -> BTreeMap<String, f64> {
    let bounds = "2 4 6 8 10 50 100 200 400 800 1000 1400 2000 5000 10000 15000 +Inf";
    let mut admitted: Vec<String> = Vec::new();
    let mut lines = BTreeMap::new();
    for (service, span) in spans {
        let kind = SpanKind::try_from(span.kind).unwrap_or_default().as_str_name();
        let status = span.status.as_ref().map_or(StatusCode::Unset, Status::code).as_str_name();
        let operation = format!("service_name={service:?},span_name={:?},span_kind={kind:?}", span.name);
        let own = format!("{operation},status_code={status:?}");
        let has_room = admitted.len() < max_series || admitted.iter().any(|other| other.starts_with(&operation));
        if has_room && !admitted.contains(&own) {
            admitted.push(own.clone());
        }
        let labels = if admitted.contains(&own) { &own } else { OVERFLOW };
        let mut add =
            |line: String, value: f64| *lines.entry(format!("traces_span_metrics_{line}")).or_default() += value;
        let milliseconds = span.end_time_unix_nano.saturating_sub(span.start_time_unix_nano) as f64 / 1e6;
        add(format!("calls_total{{{labels}}}"), 1.0);
        add(format!("duration_milliseconds_count{{{labels}}}"), 1.0);
        add(format!("duration_milliseconds_sum{{{labels}}}"), milliseconds);
        for bound in bounds.split(' ') {
            let is_within = milliseconds <= bound.parse::<f64>().unwrap();
            add(format!("duration_milliseconds_bucket{{{labels},le={bound:?}}}"), is_within.into());
        }
    }
    lines
}

fn random_span(rng: &mut fastrand::Rng) -> (&'static str, Span) {
    let texts = ["a", "ab", "b", "größe", "\"} 1\nup{a=\"", "\\", "\\n", "\n"];
    let start = 20_000_000_000;
    let near_bound = start + rng.choice([0, 2, 10, 50, 1400, 15_000]).unwrap() * 1_000_000 + rng.u64(0..3) - 1;
    let ends = [near_bound, near_bound, rng.u64(..2 * start), u64::MAX];
    let span = Span {
        kind: rng.choice([2, 2, 2, 0, 1, 3, 4, 5, 6, 258, -1]).unwrap(),
        status: rng.bool().then(|| Status { code: rng.i32(-1..4), ..Status::default() }),
        start_time_unix_nano: start,
        end_time_unix_nano: rng.choice(ends).unwrap(),
        ..span(rng.choice(texts).unwrap())
    };
    (rng.choice(texts).unwrap(), span)
}

#[test]
fn the_page_is_that_of_the_model() {
    for seed in 0..60 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let spans = Vec::from_iter((0..rng.usize(1..80)).map(|_| random_span(&mut rng)));
        let max_series = rng.usize(1..60);
        let metrics = SpanMetrics::new(max_series);
        for part in spans.chunks(rng.usize(1..20)) {
            metrics.count(&batch(part));
        }
        let expected = model(&spans, max_series);
        let first = samples(&metrics.scrape());
        assert!(first.keys().eq(expected.keys()) && first.values().all(|value| *value == 0.0), "seed {seed}");
        let second = samples(&metrics.scrape());
        assert!(second.keys().eq(expected.keys()), "seed {seed}");
        for (line, value) in expected {
            assert!((second[&line] - value).abs() <= value * 1e-12, "seed {seed}: {line} is not {value}");
        }
    }
}

#[test]
fn a_series_starts_at_zero_unless_that_would_show_as_a_spike() {
    let metrics = SpanMetrics::new(10);
    let start = Instant::now();
    metrics.count_at(&named(&["old", "old"]), start);
    metrics.count_at(&named(&["old", "new"]), start + 9 * MINUTE);
    assert_eq!(calls(&metrics.scrape_at(start + 10 * MINUTE)), ["new=0", "old=3"]);
    assert_eq!(calls(&metrics.scrape_at(start + 10 * MINUTE)), ["new=1", "old=3"]);
}

#[test]
fn an_idle_series_is_shown_once_more_and_then_makes_room() {
    let metrics = SpanMetrics::new(2);
    let start = Instant::now();
    metrics.count_at(&named(&["busy", "idle", "late"]), start);
    metrics.count_at(&named(&["busy"]), start + 14 * MINUTE);
    for minutes in [14, 15] {
        assert_eq!(calls(&metrics.scrape_at(start + minutes * MINUTE)), ["overflow=1", "busy=2", "idle=1"]);
    }
    metrics.count_at(&named(&["late"]), start + 16 * MINUTE);
    assert_eq!(calls(&metrics.scrape_at(start + 16 * MINUTE)), ["busy=2", "late=0"]);
}

#[test]
fn a_known_operations_first_error_is_shown_at_the_cap() {
    let metrics = SpanMetrics::new(1);
    let failed = |name| Span { status: Some(Status { code: 2, ..Status::default() }), ..span(name) };
    metrics.count(&batch(&[("shop", span("known")), ("shop", failed("known")), ("shop", failed("unknown"))]));
    metrics.scrape();
    assert_eq!(calls(&metrics.scrape()), ["overflow=1", "known=1", "known=1"]);
}

#[test]
fn a_large_request_is_counted_whole() {
    let metrics = SpanMetrics::new(1);
    metrics.count(&named(&["a"; 2 * super::SPANS_PER_LOCK + 1]));
    metrics.scrape();
    assert_eq!(calls(&metrics.scrape()), [format!("a={}", 2 * super::SPANS_PER_LOCK + 1)]);
}

#[test]
fn long_names_are_cut_between_characters_and_then_share_a_series() {
    let metrics = SpanMetrics::new(10);
    let kept = "€".repeat(85);
    let names = [format!("{kept}€ one"), format!("{kept}€ two")];
    metrics.count(&batch(&names.each_ref().map(|name| (&**name, span(name)))));
    assert!(metrics.scrape().contains(&format!(r#"{{service_name="{kept}","#)));
    assert_eq!(calls(&metrics.scrape()), [format!("{kept}=2")]);
}

#[test]
fn log_records_are_not_counted() {
    let metrics = SpanMetrics::new(10);
    let logs = Batch::parse_as(Signal::Logs, SpanParts::request(&[], &[], &[])).unwrap().batch;
    assert_eq!(logs.len(), 1);
    metrics.count(&logs);
    assert_eq!(metrics.scrape(), "");
}
