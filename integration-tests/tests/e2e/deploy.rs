//! The files in `deploy/`. Kafka's and Jaeger's configure those servers in every other test too.

use std::path::Path;
use std::process::Command;

use serde_json::Value;
use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{Signal, client, eventually, generator};
use spanferry_xtask::net::{free_port, loopback};
use spanferry_xtask::{process, prometheus, tools, workspace};

fn compose() -> Value {
    let mut check = Command::new(tools::which("compose-check").unwrap());
    serde_json::from_str(&process::output(check.arg(workspace().join("docker-compose.yml"))).unwrap()).unwrap()
}

/// Replaces the backends of a file, and leaves the signals to it.
fn deliver_to(command: &mut Command, backend: &Backend) {
    command.env_remove("SPANFERRY_SIGNALS");
    for variable in ["SPANFERRY_BACKEND", "SPANFERRY_LOGS_BACKEND", "SPANFERRY_METRICS_BACKEND"] {
        command.env(variable, backend.url());
    }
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
    for name in ["kafka", "jaeger", "loki", "prometheus", "gateway", "consumer-1", "consumer-2", "lag"] {
        assert!(services.contains_key(name) && references.contains(&format!("{name}:")), "{name}");
    }
}

#[test]
fn the_compose_commands_and_configuration_run_natively_and_prometheus_scrapes_them() {
    let (pipeline, backend, project) = (Pipeline::shared().carrying(Signal::ALL), Backend::start(), compose());
    let nodes = ["gateway", "consumer-1", "consumer-2"].map(|name| {
        let service = &project["services"][name];
        let mount = &service["volumes"][0];
        let natively = |word: &'_ Value| if *word == mount["target"] { mount["source"].clone() } else { word.clone() };
        let words: Vec<Value> = service["command"].as_array().unwrap().iter().map(natively).collect();
        let mut command = pipeline.command(&words.iter().map(|word| word.as_str().unwrap()).collect::<Vec<_>>());
        deliver_to(&mut command, &backend);
        pipeline.launch(command)
    });
    let port = free_port();
    let _prometheus =
        prometheus::start(pipeline.scratch.path(), port, &nodes.each_ref().map(|node| node.admin)).unwrap();
    eventually("the consumers share the topic", || nodes[1..].iter().all(|consumer| consumer.partitions() == 6));
    let mut sent = nodes[0].send(&generator::request(400));
    sent.extend(&nodes[0].send(&generator::logs(40)));
    sent.extend(&nodes[0].send(&generator::MetricsGenerator::new(4).request()));
    backend.audit(&sent).assert_nothing_lost();

    let url = format!("http://{}/api/v1/query?query=sum(spanferry_spans_delivered_total)", loopback(port));
    eventually("Prometheus has the count", || client::get(&url).unwrap().text().contains(r#","400"]"#));
    assert!(
        nodes
            .iter()
            .flat_map(|node| node.log().lines().map(serde_json::from_str::<Value>).collect::<Vec<_>>())
            .all(|line| line.is_ok())
    );
}

#[test]
fn the_kubernetes_manifests_pass_their_schemas_and_their_configuration_runs() {
    let mut validator = Command::new(tools::which("python").unwrap());
    validator
        .arg(workspace().join("integration-tests/clients/validate_manifests.py"))
        .arg(workspace().join("deploy/kubernetes"));
    let objects: Vec<Value> = serde_json::from_str(&process::output(&mut validator).unwrap()).unwrap();
    let find = |kind: &str| objects.iter().find(|object| object["kind"] == kind).unwrap();
    let configuration = find("ConfigMap")["data"]["spanferry.toml"].as_str().unwrap();
    assert!(configuration.contains(&format!("partitions = {}\n", find("ScaledObject")["spec"]["maxReplicaCount"])));

    let (pipeline, backend) = (Pipeline::shared().carrying(Signal::ALL), Backend::stopped());
    pipeline.topic.create(1, &[]);
    crate::consumer::fill(&pipeline, 0, 1);
    let file = pipeline.write_file("spanferry.toml", configuration);
    let pods = objects.iter().map(|object| &object["spec"]["template"]["spec"]).filter(|pod| !pod.is_null());
    let mut started = Vec::new();
    for pod in pods {
        let container = &pod["containers"][0];
        assert_eq!(pod["securityContext"]["runAsNonRoot"], true);
        let role = container["args"][0].as_str().unwrap();
        let mut command = pipeline.command(&[role, "--config", &file]);
        deliver_to(&mut command, &backend);
        command.env("SPANFERRY_SPOOL_DIR", pipeline.path("spool"));
        let node = pipeline.launch(command);
        eventually("the outage shows", || role != "consume" || node.metric("backend_up") == 0.0);
        for probe in ["livenessProbe", "readinessProbe"] {
            eventually("the probe passes", || {
                node.get(container[probe]["httpGet"]["path"].as_str().unwrap()).status == 200
            });
        }
        started.push(role);
    }
    assert_eq!(started, ["produce", "consume", "lag"]);
}

#[test]
fn the_systemd_unit_verifies() {
    let pipeline = Pipeline::on("unused");
    let unit = std::fs::read_to_string(workspace().join("deploy/systemd/spanferry@.service")).unwrap();
    let binary = spanferry_integration_tests::pipeline::binary();
    let file = pipeline
        .write_file("spanferry@produce.service", unit.replace("/usr/local/bin/spanferry", binary.to_str().unwrap()));
    let verified = Command::new("systemd-analyze").args(["verify", &file]).output().unwrap();
    // An unknown key is only a warning.
    assert!(
        verified.status.success() && !String::from_utf8_lossy(&verified.stderr).contains("spanferry"),
        "{verified:?}"
    );
}
