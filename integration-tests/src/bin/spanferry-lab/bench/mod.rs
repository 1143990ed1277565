//! Benchmarks.

mod split;
mod usage;

use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::corpus;
use spanferry_integration_tests::pipeline::Pipeline;

pub fn run() -> anyhow::Result<()> {
    let generated = || {
        (0..500)
            .map(|_| prost::Message::encode_to_vec(&spanferry_integration_tests::generator::request(128)).into())
            .collect()
    };
    let requests: Vec<bytes::Bytes> = corpus::capture().unwrap_or_else(generated);
    split::run(&requests);

    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    let gateway = pipeline.gateway(&[]);
    let acknowledged = gateway.send_encoded(&requests);
    let consumer = pipeline.consumer(&backend.url(), &[]);
    backend.audit(&acknowledged).assert_exactly_once();
    for (name, node) in [("gateway", gateway), ("consumer", consumer)] {
        let micros = usage::cpu_seconds(node.id()) * 1e6 / acknowledged.len() as f64;
        println!("{name}: {micros:.2} µs of CPU per span, {:.0} MiB at peak", node.memory("VmHWM"));
    }
    Ok(())
}
