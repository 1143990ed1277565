//! What a process has used, from Linux's `/proc`.

use std::time::Instant;

use spanferry_integration_tests::pipeline::memory;

/// One phase of a run.
pub struct Usage {
    pub cpu_seconds: f64,
    pub wall_seconds: f64,
    pub peak_mib: f64,
}

pub struct Meter {
    process: u32,
    cpu_before: f64,
    started: Instant,
}

impl Meter {
    pub fn start(process: u32) -> Self {
        Self { process, cpu_before: cpu_seconds(process), started: Instant::now() }
    }

    pub fn read(&self) -> Usage {
        let wall_seconds = self.started.elapsed().as_secs_f64();
        Usage {
            cpu_seconds: cpu_seconds(self.process) - self.cpu_before,
            wall_seconds,
            peak_mib: memory(self.process, "VmHWM"),
        }
    }
}

/// User and system time of all its threads, past and present.
fn cpu_seconds(process: u32) -> f64 {
    const TICKS_PER_SECOND: f64 = 100.0;
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    let after_name = stat.rsplit_once(')').unwrap().1.split_whitespace();
    after_name.skip(11).take(2).map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_PER_SECOND
}
