//! The files in `deploy/`. Kafka's and Jaeger's configure those servers in every other test too.

use std::path::Path;
use std::process::Command;

use serde_json::Value;
use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{client, eventually, generator};
use spanferry_xtask::net::{free_port, loopback};
use spanferry_xtask::{process, prometheus, tools, workspace};

fn compose() -> Value {
    let mut check = Command::new(tools::which("compose-check").unwrap());
    serde_json::from_str(&process::output(check.arg(workspace().join("docker-compose.yml"))).unwrap()).unwrap()
}

#[test]
fn the_compose_file_parses_and_names_pinned_images_and_real_files() {
    let project = compose();
    let services = project["services"].as_object().unwrap();
    for (name, service) in services {
        match service["image"].as_str() {
            Some(image) => assert_eq!(image.rsplit(':').next().unwrap().split('.').count(), 3, "{image}"),
            None => assert!(workspace().join(service["build"]["dockerfile"].as_str().unwrap()).is_file()),
        }
        for volume in service["volumes"].as_array().unwrap().iter().filter(|volume| volume["type"] == "bind") {
            assert!(Path::new(volume["source"].as_str().unwrap()).exists(), "{name}: {volume}");
        }
    }
    let read = |file| std::fs::read_to_string(workspace().join(file)).unwrap();
    let references = read("deploy/prometheus/targets.yml") + &read("deploy/spanferry.toml");
    for name in ["kafka", "jaeger", "gateway", "consumer-1", "consumer-2"] {
        assert!(services.contains_key(name) && references.contains(&format!("{name}:")), "{name}");
    }
}

#[test]
fn the_compose_commands_and_configuration_run_natively_and_prometheus_scrapes_them() {
    let (pipeline, backend, project) = (Pipeline::shared(), Backend::start(), compose());
    let nodes = ["gateway", "consumer-1", "consumer-2"].map(|name| {
        let service = &project["services"][name];
        let mount = &service["volumes"][0];
        let natively = |word: &'_ Value| if *word == mount["target"] { mount["source"].clone() } else { word.clone() };
        let words: Vec<Value> = service["command"].as_array().unwrap().iter().map(natively).collect();
        let mut command = pipeline.command(&words.iter().map(|word| word.as_str().unwrap()).collect::<Vec<_>>());
        command.env("SPANFERRY_BACKEND", backend.url());
        pipeline.launch(command)
    });
    let port = free_port();
    let _prometheus =
        prometheus::start(pipeline.scratch.path(), port, &nodes.each_ref().map(|node| node.admin)).unwrap();
    eventually("the consumers share the topic", || nodes[1..].iter().all(|consumer| consumer.partitions() == 6));
    backend.audit(&nodes[0].send(&generator::request(400))).assert_nothing_lost();

    let url = format!("http://{}/api/v1/query?query=sum(spanferry_spans_delivered_total)", loopback(port));
    eventually("Prometheus has the count", || client::get(&url).unwrap().text().contains(r#","400"]"#));
    assert!(
        nodes
            .iter()
            .flat_map(|node| node.log().lines().map(serde_json::from_str::<Value>).collect::<Vec<_>>())
            .all(|line| line.is_ok())
    );
}
