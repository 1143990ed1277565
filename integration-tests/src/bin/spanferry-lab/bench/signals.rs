//! The main measurement, for logs and for metrics.

use super::contender::Contender::{Collector, Spanferry};
use super::figures::Figures;
use super::workload::Workload;
use super::{Bench, throughput};

pub fn run(bench: &Bench, items: usize) {
    compare(bench, &Workload::logs(items));
    compare(bench, &Workload::metrics(items));
}

fn compare(bench: &Bench, workload: &Workload) {
    let mut figures = Figures::default();
    for contender in bench.turns(&[Spanferry, Collector]) {
        throughput::measure(bench, contender, workload, &mut figures);
    }
    figures.print(&workload.describe());
    let row = throughput::total_cpu_row(workload.signal);
    if let [Some(ours), Some(theirs)] = [Spanferry, Collector].map(|contender| figures.median(contender.name(), &row)) {
        println!("\nSpanferry takes {:.1}% of the Collector's CPU for {}.", 100.0 * ours / theirs, workload.signal);
    }
}
