//! The status pages, in Chromium.

use spanferry_integration_tests::backend::{Backend, Reply};
use spanferry_integration_tests::load::Load;
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_integration_tests::{browser, client, eventually, generator, sleep};

#[track_caller]
fn shows(node: &Node, name: &str, parts: &[&str]) -> String {
    let page = browser::load(&node.admin_url("/?paused"), name);
    for part in parts.iter().chain(&["<polyline points="]) {
        assert!(page.contains(part), "{part} is missing from {page}");
    }
    assert!(!["<script", "http://", "https://", "<form"].iter().any(|part| page.contains(part)), "{page}");
    page
}

#[test]
fn the_pages_show_an_outage_and_a_backends_markup_stays_text() {
    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    let gateway = pipeline.gateway(&["--partitions", "4"]);
    let (consumer, lag) = (pipeline.consumer(&backend.url(), &[]), pipeline.lag_server());
    gateway.send(&generator::request(1200));
    pipeline.topic.write(0, &[b"\0garbage".into()]);
    pipeline.await_commits();
    eventually("lag is gone", || consumer.series("consumer_drain_seconds") == [0.0]);
    shows(
        &consumer,
        "steady",
        &["The backend is up", "<dt>Delivered</dt><dd><b>1,200</b>", "caught up", "<td>undecodable</td><td>1</td>"],
    );

    backend.always(Reply::Unavailable("<img src=x><b>disk full</b>"));
    let load = Load::start(&gateway.url());
    sleep(7.0);
    let waiting = load.stop().len() / 4;
    eventually("lag shows", || {
        [&consumer, &lag].iter().all(|node| node.metric("consumer_lag_records") == waiting as f64)
    });
    let waiting = format!("<dt>Waiting</dt><dd><b>{}</b>", indicatif::HumanCount(waiting as u64));
    let parts = [
        "The backend is down",
        "&lt;img src=x&gt;&lt;b&gt;disk full",
        &waiting,
        "not draining",
        "<dt>Headroom</dt><dd><b>2d 23h</b>",
        "<td>3</td>",
    ];
    assert!(!shows(&consumer, "outage", &parts).contains("<img"));
    shows(&lag, "lag", &[&waiting]);
    assert_eq!(client::post(&consumer.admin_url("/"), &[], "").status, 405);
}

#[test]
fn the_gateways_page_shows_the_spool() {
    let pipeline = Pipeline::on(&crate::spool::nowhere());
    let gateway = pipeline.launch_gateway(&[]);
    gateway.await_log("cannot write to Kafka");
    gateway.send(&generator::request(2000));
    client::post(&gateway.url(), &[client::JSON], "nonsense");
    shows(
        &gateway,
        "gateway",
        &["Kafka is down", "Connection refused", "<dt>Accepted</dt><dd><b>2,000</b>", "<td>malformed</td><td>1</td>"],
    );
}
