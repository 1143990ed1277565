//! What `produce` shows.

use std::sync::Arc;

use bytesize::ByteSize;
use spanferry_buffer::Meter;
use spanferry_buffer::kafka::WRITERS_CLOCK;
use spanferry_producer::{DiskStatus, KafkaStorer, Stall, StallCause};
use spanferry_web::format::capitalized;
use spanferry_web::page::{Chart, Counters, Figure, Notice, Overview};

use super::Process;
use crate::output::span_of_time;
use crate::writers::KafkaWriters;

impl KafkaWriters {
    /// Those that a header chooses, each with what is wrong with it, if anything is.
    fn troubles(&self) -> impl Iterator<Item = (&str, Option<String>)> {
        self.topics.iter().skip(1).map(|(topic, storer)| {
            let refusal = || Some(format!("the spool takes no more ({})", storer.spool_status()?.refusal?));
            (topic.as_str(), refusal().or_else(|| Some(storer.kafka_error()?.to_string())))
        })
    }

    /// Adds the topics that a header chooses.
    pub(super) fn add_routed(&self, overview: &mut Overview) {
        let notice = |(topic, trouble): (&str, Option<String>)| {
            Some(Notice::warning(format!("The topic {topic} cannot be written to."), trouble?))
        };
        overview.notices.extend(self.troubles().filter(|_| self.usual().kafka_error().is_none()).filter_map(notice));
        let row = |(topic, storer): &(String, Arc<KafkaStorer>)| {
            let spooled = storer.spool_status().map_or("off".into(), |spool| ByteSize(spool.bytes).to_string());
            vec![topic.clone(), if storer.kafka_error().is_none() { "up" } else { "down" }.into(), spooled]
        };
        if self.topics.len() > 1 {
            let header = ["Topic", "Kafka", "In the spool"].map(String::from).into();
            overview.tables.push(("Topics written", [header].into_iter().chain(self.topics.iter().map(row)).collect()));
        }
    }
}

/// The usual topic decides readiness and fills the page, so that one tenant's topic cannot take the gateway out of use.
impl Process for KafkaWriters {
    /// Ready as long as it can acknowledge, which the spool lets it do without Kafka. A stall in Kafka leaves it
    /// ready, since every other gateway has the same. One in its own spool does not.
    fn readiness(&self) -> Result<(), String> {
        let storer = self.usual();
        let stalls = storer.stalls();
        if let Some(stall) = stalls.iter().find(|stall| stall.cause == StallCause::SpoolUnreadable) {
            return Err(format!("the spool cannot be drained: {}", stall.detail));
        }
        let stall = || stalls.first().map(|stall| stall.detail.clone());
        let Some(error) = storer.kafka_error().map(|error| error.to_string()).or_else(stall) else { return Ok(()) };
        match storer.spool_status().map(|spool| spool.refusal) {
            Some(None) => Ok(()),
            Some(Some(refusal)) => Err(format!("the spool takes no more ({refusal}), and {error}")),
            None => Err(error),
        }
    }

    fn stalls(&self) -> Option<Vec<Stall>> {
        let of_topic = |(topic, storer): &(String, Arc<KafkaStorer>)| {
            let prefix = if self.topics.len() > 1 { format!("topic {topic}: ") } else { String::new() };
            storer.stalls().into_iter().map(move |stall| Stall::new(stall.cause, format!("{prefix}{}", stall.detail)))
        };
        Some(self.topics.iter().flat_map(of_topic).collect())
    }

    fn record_gauges(&self) {
        for (topic, storer) in &self.topics {
            let labels = Vec::from_iter((self.topics.len() > 1).then(|| ("topic", topic.clone())));
            let meter = Meter::new(storer.signal(), &labels);
            meter.gauge("spanferry_kafka_up").set(u8::from(storer.kafka_error().is_none()));
            storer.spool_status().inspect(|spool| record_disk_gauges(spool, &meter));
        }
    }

    fn overview(&self, counters: &Counters) -> Overview {
        let kafka_error = self.usual().kafka_error();
        let spool = self.usual().spool_status();
        let items = capitalized(counters.items());
        let mut notices = vec![match (self.readiness(), &kafka_error) {
            (Err(cause), _) => Notice::bad("The gateway is not ready.", cause),
            (Ok(()), Some(error)) => Notice::warning(format!("Kafka is down. {items} are safe in the spool."), error),
            (Ok(()), None) => Notice::good(format!("{items} go to Kafka.")),
        }];
        notices.extend(spool.as_ref().and_then(set_aside_notice));
        notices.extend(clock_notice(self.usual()));
        let spool_figure =
            spool.as_ref().map_or(Figure::new("Spool", "off", ""), |spool| disk_figure("In the spool", spool));
        let mut overview = Overview {
            role: "gateway",
            notices,
            flow: vec![
                counters.figure("Accepted", "spans_accepted_total"),
                spool_figure,
                Figure::new(
                    "Kafka",
                    if kafka_error.is_none() { "up" } else { "down" },
                    "consumers show the rest of the way",
                ),
            ],
            figures: vec![
                counters.figure("Spooled", "spans_spooled_total"),
                counters.figure("Refused", "spans_refused_total"),
            ],
            chart: Chart { title: "Spool, in KiB", value: spool.map_or(0.0, |spool| spool.bytes as f64 / 1024.0) },
            tables: vec![("Refused requests", counters.by_reason(&[("requests_refused_total", "Requests")]))],
        };
        add_drops(&mut overview, counters);
        self.add_routed(&mut overview);
        overview
    }
}

/// What sampling and rules left out on purpose, and what UDP lost, once there is any.
pub fn add_drops(overview: &mut Overview, counters: &Counters) {
    if counters.total("spans_sampled_out_total") > 0.0 {
        overview.figures.push(counters.figure("Sampled out", "spans_sampled_out_total"));
    }
    if counters.total("spans_dropped_total") > 0.0 {
        overview.figures.push(counters.figure("Dropped by rules", "spans_dropped_total"));
    }
    if counters.total("udp_packets_dropped_total") > 0.0 {
        overview.tables.push(("Dropped UDP packets", counters.by_reason(&[("udp_packets_dropped_total", "Packets")])));
    }
}

pub fn record_disk_gauges(disk: &DiskStatus, meter: &Meter) {
    meter.gauge("spanferry_spool_bytes").set(disk.bytes as f64);
    meter.gauge("spanferry_spool_free_bytes").set(disk.free_bytes as f64);
    meter.gauge("spanferry_spool_set_aside_bytes").set(disk.set_aside_bytes as f64);
    meter.gauge("spanferry_spool_age_seconds").set(disk.age);
}

pub fn disk_figure(label: &'static str, disk: &DiskStatus) -> Figure {
    let oldest = if disk.bytes > 0 { format!("oldest {}, ", span_of_time(disk.age)) } else { String::new() };
    Figure::new(label, ByteSize(disk.bytes), format!("{oldest}{} free", ByteSize(disk.free_bytes)))
}

pub fn set_aside_notice(disk: &DiskStatus) -> Option<Notice> {
    (disk.set_aside_bytes > 0)
        .then(|| Notice::bad("Some data on disk could not be delivered.", "See the set-aside folder."))
}

pub fn clock_notice(storer: &KafkaStorer) -> Option<Notice> {
    let config = storer.topic_config()?;
    config
        .writers_clock
        .then(|| Notice::warning("The topic trusts this machine's clock.", format!("Its {WRITERS_CLOCK}.")))
}
