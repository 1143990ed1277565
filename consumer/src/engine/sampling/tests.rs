//! What the simulation does not reach: roots, limiters, cuts, the clock, and the bound on memory.

use std::time::{Duration, Instant, SystemTime};

use spanferry_schema::{Forwarded, SpanParts, StoreError, Stored};

use super::Role;
use crate::DeliverySettings;
use crate::engine::batch::Lane;
use crate::engine::progress::Progress;
use crate::engine::{Engine, Record};
use crate::sampling::{Policies, TailSampling};

const ERRORS: &str = "{name: errors, type: status_code, status_code: {status_codes: [ERROR]}}";
const ERROR: &[u8] = &[15 << 3 | 2, 2, 3 << 3, 2];
const NO_ERROR: &[u8] = &[];
/// A span without it is a root.
const PARENT: &[u8] = &[4 << 3 | 2, 8, 1, 1, 1, 1, 1, 1, 1, 1];

struct Written {
    millis: u64,
    tenant: Forwarded,
    value: Vec<u8>,
}

/// One partition with its consumer. Each record has one span, whose ID is the record's offset plus 1.
struct Rig {
    settings: DeliverySettings,
    engine: Engine,
    now: Instant,
    log: Vec<Written>,
    delivered: Vec<usize>,
    most_memory: u64,
    refuses_tenants: bool,
}

impl Rig {
    fn new(file: &str, memory_bytes: usize) -> Self {
        let policies = Policies::parse(format!("decision_wait: 10s\n{file}").as_bytes()).unwrap();
        let sampling = TailSampling { late: Duration::from_secs(20), memory_bytes, ..TailSampling::new(policies) };
        let settings = DeliverySettings {
            tail_sampling: Some(sampling),
            max_pending_bytes: 64 << 10,
            ..DeliverySettings::default()
        };
        let now = Instant::now();
        let mut engine = Engine::new(&settings, fastrand::Rng::with_seed(1), now);
        engine.assign(0, Some(0), Progress::default());
        Self { settings, engine, now, log: Vec::new(), delivered: Vec::new(), most_memory: 0, refuses_tenants: false }
    }

    fn keeping_errors() -> Self {
        Self::new(&format!("policies: [{ERRORS}]"), 1 << 20)
    }

    fn write(&mut self, millis: u64, trace: u128, fields: &[u8]) {
        let id = self.log.len() as u64 + 1;
        let span = [&[0x0a, 16][..], &trace.to_be_bytes(), &[0x12, 8], &id.to_be_bytes(), fields].concat();
        self.log.push(Written { millis, tenant: Forwarded::default(), value: SpanParts::request(&[], &[], &span) });
    }

    fn record(log: &[Written], offset: i64) -> Record<'_> {
        let Written { millis, tenant, value } = &log[offset as usize];
        Record {
            partition: 0,
            offset,
            key: None,
            value,
            headers: tenant.to_record(),
            encoding: None,
            written: Some(SystemTime::UNIX_EPOCH + Duration::from_millis(1_000_000 + millis)),
            lane: Lane::Backlog,
            is_fresh: false,
            repeat: None,
            role: Role::Judged,
        }
    }

    fn deliver(&mut self) {
        while let Some(wanted) = self.engine.next_kept(0, self.now) {
            self.engine.read_kept(wanted, Self::record(&self.log, wanted.offset), self.now);
            self.engine.flush(self.now);
            while let Some((id, batch)) = self.engine.next_request(self.now) {
                if !batch.forwarded().is_empty() && self.refuses_tenants {
                    self.engine.answered(id, Err(StoreError::Rejected("403".into())), self.now);
                    continue;
                }
                let offsets = batch.ids().map(|(_, span)| usize::from_str_radix(&span.to_string(), 16).unwrap() - 1);
                self.delivered.extend(offsets);
                self.engine.answered(id, Ok(Stored::ALL), self.now);
            }
        }
        self.engine.settle_window(0);
    }

    fn read(&mut self) {
        loop {
            self.engine.take_rewind(0);
            let next = self.engine.ledger.next_offset(0).unwrap();
            if next == self.log.len() as i64 {
                return;
            }
            self.engine.read(Self::record(&self.log, next), self.now);
            self.deliver();
            self.most_memory = self.most_memory.max(self.engine.sampling_tally().unwrap().memory_bytes);
        }
    }

    /// Reads to the end, and finds nothing more there for so long.
    fn idle(&mut self, seconds: u64) {
        self.read();
        self.now += Duration::from_secs(seconds);
        self.engine.end_seen(0, self.log.len() as i64, self.now);
        self.deliver();
    }

    fn commit(&mut self) -> i64 {
        self.engine.commits(&[0], self.now)[0].1.offset
    }

    fn restart(&mut self) {
        let (_, commit) = self.engine.commits(&[0], self.now).remove(0);
        self.engine = Engine::new(&self.settings, fastrand::Rng::with_seed(1), self.now);
        self.engine.assign(0, Some(commit.offset), Progress::from_commit(&commit));
    }
}

#[test]
fn the_clock_ends_a_wait_only_at_the_end_of_the_partition() {
    let mut rig = Rig::keeping_errors();
    rig.write(0, 1, ERROR);
    rig.idle(11);
    rig.now += Duration::from_secs(3600);
    rig.engine.end_seen(0, 2, rig.now);
    rig.deliver();
    assert!(rig.delivered.is_empty());
    rig.idle(0);
    assert_eq!((rig.commit(), rig.delivered), (1, vec![0]));
}

#[test]
fn late_spans_follow_the_decision_across_a_restart_until_the_trace_is_forgotten() {
    let mut rig = Rig::keeping_errors();
    rig.write(0, 1, ERROR);
    rig.write(0, 2, NO_ERROR);
    rig.write(15_000, 2, NO_ERROR);
    rig.read();
    rig.restart();
    rig.write(20_000, 2, ERROR);
    rig.write(29_999, 1, NO_ERROR);
    rig.write(29_999, 2, NO_ERROR);
    // As from a spool: the first is a new trace that nothing keeps, and the second one with an error.
    rig.write(3 * 3_600_000, 1, NO_ERROR);
    rig.write(3 * 3_600_000, 2, ERROR);
    rig.idle(60);
    assert_eq!(rig.delivered, [0, 3, 4, 5, 7]);
    let tally = rig.engine.sampling_tally().unwrap();
    assert_eq!((tally.kept.traces, tally.dropped.traces, tally.late_kept.traces), (1, 1, 1));
}

#[test]
fn a_root_shortens_the_wait_of_its_own_trace() {
    let mut rig = Rig::new(&format!("decision_wait_after_root_received: 2s\npolicies: [{ERRORS}]"), 1 << 20);
    let failed_child = [PARENT, ERROR].concat();
    rig.write(0, 1, NO_ERROR);
    rig.write(0, 2, NO_ERROR);
    rig.write(0, 3, PARENT);
    rig.write(1999, 1, &failed_child);
    rig.write(2000, 2, &failed_child);
    rig.write(9999, 3, &failed_child);
    rig.idle(60);
    assert_eq!(rig.delivered, [0, 2, 3, 4, 5]);
}

#[test]
fn one_tenants_error_keeps_no_trace_of_another() {
    let mut rig = Rig::keeping_errors();
    rig.write(0, 1, NO_ERROR);
    rig.write(0, 1, ERROR);
    rig.log[1].tenant = Forwarded::new([("tenant", &b"other"[..])]).unwrap();
    rig.idle(60);
    assert_eq!(rig.delivered, [1]);
}

#[test]
fn a_rate_goes_by_the_records_times_and_is_shared_by_all_partitions() {
    let file = "policies: [{name: rate, type: rate_limiting, rate_limiting: {spans_per_second: 8}}]";
    let mut rig = Rig::new(file, 1 << 20);
    rig.engine.set_topic_partitions(4);
    (0..1000).for_each(|trace| rig.write(trace * 100, u128::from(trace) + 1, NO_ERROR));
    rig.idle(60);
    assert!((200..=205).contains(&rig.delivered.len()), "{} in 100 s", rig.delivered.len());
}

#[test]
fn after_a_cut_the_records_that_took_the_places_of_lost_ones_get_their_own_verdicts() {
    let mut rig = Rig::keeping_errors();
    rig.write(0, 1, NO_ERROR);
    rig.write(0, 2, NO_ERROR);
    rig.write(0, 2, ERROR);
    rig.read();
    rig.log.truncate(2);
    rig.engine.ledger.check_log(0, |_| Some(2..3));
    rig.write(5000, 3, NO_ERROR);
    rig.write(5000, 1, ERROR);
    rig.idle(60);
    assert_eq!(rig.delivered, [0, 3]);
}

#[test]
fn ten_times_more_open_traces_than_fit_stay_within_the_memory_and_get_the_same_verdicts() {
    const MEMORY: usize = 64 << 10;
    let run = |memory| {
        let mut rig = Rig::new(&format!("policies: [{ERRORS}]"), memory);
        // Each trace has a second piece just before its wait ends.
        for step in 0..10_000 {
            let trace = u128::from(step) + 1;
            rig.write(step * 2, trace, NO_ERROR);
            if let Some(earlier) = trace.checked_sub(4999).filter(|&earlier| earlier > 0) {
                rig.write(step * 2, earlier, if earlier % 10 == 0 { ERROR } else { NO_ERROR });
            }
        }
        while rig.commit() < rig.log.len() as i64 {
            rig.idle(60);
        }
        rig
    };
    let roomy = run(100 * MEMORY);
    let short = run(MEMORY);
    assert!(roomy.most_memory > 10 * MEMORY as u64);
    assert_eq!(roomy.delivered.len(), 1000);
    assert_eq!(short.delivered, roomy.delivered);
    // The verdicts of pieces that lie ahead are all that it cannot leave in the log.
    let pieces_ahead = 5000 * 48;
    assert!(short.most_memory < (MEMORY + pieces_ahead) as u64, "{}", short.most_memory);
}

#[test]
fn a_refused_tenant_leaves_the_others_their_memory() {
    let mut rig = Rig::new(&format!("policies: [{ERRORS}]"), 256 << 10);
    rig.engine.allow_postponing(&[]);
    rig.refuses_tenants = true;
    for step in 0..20_000 {
        rig.write(step * 100, u128::from(step) + 1, ERROR);
        if step % 20 == 0 {
            rig.log[step as usize].tenant = Forwarded::new([("tenant", &b"refused"[..])]).unwrap();
        }
        rig.now += Duration::from_millis(100);
        rig.read();
        assert!(!rig.engine.is_clogged(0, rig.now), "reading stops at record {step}");
    }
    assert!(rig.delivered.len() > 18_000);
}

#[test]
fn a_source_that_goes_back_by_itself_costs_no_record_before_that_place() {
    let mut rig = Rig::keeping_errors();
    (1..=3).for_each(|trace| rig.write(0, trace, ERROR));
    rig.read();
    rig.engine.read(Rig::record(&rig.log, 2), rig.now);
    rig.idle(60);
    assert_eq!(rig.delivered, [0, 1, 2]);
}

#[test]
fn restarts_that_come_sooner_than_the_wait_do_not_keep_it_from_ending() {
    let mut rig = Rig::keeping_errors();
    rig.write(0, 1, ERROR);
    for _ in 0..3 {
        assert!(rig.delivered.is_empty());
        rig.restart();
        rig.idle(6);
    }
    assert_eq!(rig.delivered, [0]);
}
