//! `spanferry run` with SQLite beside Jaeger on Badger, which syncs each write too.

use std::time::{Duration, Instant};

use prost::Message;
use spanferry_integration_tests::audit::{self, SpanSet};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{Request, client, generator, jaeger, store};
use spanferry_store::Store;

use super::figures::Figures;
use super::throughput::send_all;
use super::workload::{Workload, decode};

const LOOKUPS: usize = 200;
/// Only one span has this name and this tag, so a search for the latest 20 has to rule out all the others.
const RARE_NAME: &str = "the rare one";
const RARE_TAG: (&str, &str) = ("order.id", "A-1042");

/// Jaeger gets only the first tenth, which favours it: all of it would take many minutes.
pub fn run(workload: &Workload, runs: u16) {
    let (tenth, mut figures) = (workload.head(workload.items() / 10), Figures::default());
    let first_span = |body: &bytes::Bytes| audit::spans(&Request::decode(&body[..]).unwrap()).next().map(audit::key);
    let traces: Vec<u128> =
        tenth.requests.iter().filter_map(first_span).map(|(trace, _)| trace).take(LOOKUPS).collect();
    let look_up = |figures: &mut Figures, column: &str, origin: &str| {
        let services = client::get(&format!("{origin}/api/services")).unwrap().json();
        let service =
            services["data"].as_array().unwrap().iter().filter_map(|name| name.as_str()).min().unwrap().to_owned();
        let searches = vec![format!("{origin}/api/traces?service={service}&start=1000000&limit=20"); 20];
        let fetches = traces.iter().map(|trace| format!("{origin}/api/traces/{trace:032x}")).collect();
        figures.add(column, "Fetching a trace, ms", median_millis(fetches));
        figures.add(column, "A service's latest 20 traces, ms", median_millis(searches));
    };
    let mut rare = generator::named(RARE_NAME);
    audit::spans_mut(&mut rare).for_each(|span| span.attributes.push(generator::text(RARE_TAG.0, RARE_TAG.1)));
    for _ in 0..runs {
        let pipeline = Pipeline::local();
        let (node, mut stored) = (pipeline.run_all(&[]), Duration::ZERO);
        node.send(&rare);
        let (first, rest) = workload.requests.split_at(tenth.requests.len());
        for (requests, spans) in [(first, tenth.items()), (rest, workload.items())] {
            let (column, started) = (format!("SQLite, {spans} spans"), Instant::now());
            send_all(&node.url(), requests);
            while node.metric("spans_delivered_total") < (spans + 1) as f64 {
                std::thread::sleep(Duration::from_millis(50));
            }
            stored += started.elapsed();
            figures.add(&column, "Spans stored per second", spans as f64 / stored.as_secs_f64());
            look_up(&mut figures, &column, &node.admin_url(""));
            let search = node.admin_url(&format!("/traces?tag={}%3D{}", RARE_TAG.0, RARE_TAG.1));
            figures.add(&column, "A rare tag in any service, ms", rare_tag_millis(&search));
        }
        store::audit(&Store::sqlite(pipeline.path("data/spans.db")).unwrap(), workload.expected())
            .assert_exactly_once();
        drop((node, pipeline));

        let ((jaeger, _data), column) = (jaeger::start(), format!("Jaeger on Badger, {} spans", tenth.items()));
        let started = Instant::now();
        send_all(&format!("{}/v1/traces", jaeger.http_url()), &tenth.requests);
        figures.add(&column, "Spans stored per second", tenth.items() as f64 / started.elapsed().as_secs_f64());
        look_up(&mut figures, &column, &jaeger.query_url());
        let sent: SpanSet = decode(tenth.signal, &tenth.requests);
        assert_eq!(jaeger::missing(&jaeger, &sent), 0);
    }
    figures.print("Stores");
}

fn rare_tag_millis(url: &str) -> f64 {
    median_millis_of(vec![url.to_owned(); 9], |answer| answer.text().contains(RARE_NAME))
}

fn median_millis(urls: Vec<String>) -> f64 {
    median_millis_of(urls, |answer| answer.json()["data"][0].is_object())
}

fn median_millis_of(urls: Vec<String>, has_found: impl Fn(&client::Response) -> bool) -> f64 {
    let time = |url: &String| {
        let started = Instant::now();
        let (answer, took) = (client::get(url).unwrap(), started.elapsed());
        assert!(has_found(&answer), "{url}: {answer:?}");
        took
    };
    let mut times: Vec<Duration> = urls.iter().map(time).collect();
    times.sort_unstable();
    times[times.len() / 2].as_secs_f64() * 1000.0
}
