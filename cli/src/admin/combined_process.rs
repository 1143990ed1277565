//! What `run` shows.

use std::sync::Arc;

use spanferry_buffer::{Meter, Stall};
use spanferry_web::page::{Counters, Notice, Overview};

use super::{Groups, Process, gateway};
use crate::writers::Buffer;

/// Both halves in one process.
pub struct CombinedProcess {
    pub buffer: Buffer,
    pub groups: Arc<Groups>,
}

impl Process for CombinedProcess {
    /// As a gateway: senders care only whether it acknowledges.
    fn readiness(&self) -> Result<(), String> {
        match &self.buffer {
            Buffer::Kafka(storer) => storer.readiness(),
            Buffer::Disk(disk) => {
                disk.status().refusal.map_or(Ok(()), |cause| Err(format!("the buffer takes no more: {cause}")))
            }
        }
    }

    fn stalls(&self) -> Option<Vec<Stall>> {
        let of_writer = self.buffer.kafka().and_then(Process::stalls).unwrap_or_default();
        Some([of_writer, self.groups.stalls()?].concat())
    }

    fn record_gauges(&self) {
        self.groups.record_delivery_gauges();
        match &self.buffer {
            Buffer::Kafka(storer) => storer.record_gauges(),
            Buffer::Disk(disk) => gateway::record_disk_gauges(&disk.status(), &Meter::new(disk.signal(), &[])),
        }
    }

    fn overview(&self, counters: &Counters) -> Overview {
        let mut overview = Overview { role: "pipeline", ..self.groups.overview(counters) };
        overview.flow[0] = counters.figure("Accepted", "spans_accepted_total");
        let disk = match &self.buffer {
            Buffer::Kafka(storer) => storer.usual().spool_status(),
            Buffer::Disk(disk) => Some(disk.status()),
        };
        overview.notices.extend(self.readiness().err().map(|cause| Notice::bad("The gateway is not ready.", cause)));
        overview.notices.extend(self.buffer.kafka().and_then(|writers| gateway::clock_notice(writers.usual())));
        self.buffer.kafka().inspect(|writers| writers.add_routed(&mut overview));
        if let Some(disk) = disk {
            overview.notices.extend(gateway::set_aside_notice(&disk));
            let figure = gateway::disk_figure("On disk", &disk);
            // A disk log is capped in size, and nothing in it expires.
            if self.buffer.kafka().is_none() { overview.figures[1] = figure } else { overview.figures.push(figure) }
        }
        gateway::add_drops(&mut overview, counters);
        overview
    }
}
