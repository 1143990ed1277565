//! Cases that the simulation's small records and budget do not reach.

use std::time::{Duration, Instant};

use spanferry_schema::{Forwarded, StoreError, Stored};

use super::batch::Lane;
use super::progress::Progress;
use super::sampling::Role;
use super::{Engine, Record};
use crate::DeliverySettings;

const BUDGET: usize = 64 << 10;

fn value(offset: i64) -> Vec<u8> {
    let id = offset as u64 + 1;
    [&[0x0a, 32, 0x12, 30, 0x12, 28, 0x0a, 16][..], &u128::from(id).to_be_bytes(), &[0x12, 8], &id.to_be_bytes()]
        .concat()
}

fn record<'a>(tenant: &str, offset: i64, value: &'a [u8]) -> Record<'a> {
    let headers = Forwarded::new([("tenant", tenant.as_bytes())]).unwrap().to_record();
    Record {
        partition: 0,
        offset,
        key: None,
        value,
        headers,
        encoding: None,
        written: None,
        lane: Lane::Backlog,
        is_fresh: false,
        repeat: None,
        role: Role::Judged,
    }
}

#[test]
fn tenants_that_each_fill_the_memory_before_they_are_refused_leave_room_and_lose_nothing() {
    let mut now = Instant::now();
    let settings = DeliverySettings { max_pending_bytes: BUDGET, ..DeliverySettings::default() };
    let mut engine = Engine::new(&settings, fastrand::Rng::with_seed(1), now);
    engine.allow_postponing(&[]);
    engine.assign(0, Some(0), Progress::default());
    let mut log = Vec::new();
    let mut delivered = 0;
    let mut run = |engine: &mut Engine, log: &[&str], now: &mut Instant, answer: Result<Stored, StoreError>| {
        for _ in 0..200 {
            if let Some(mut pass) = engine.start_pass() {
                for offset in pass.ranges().remove(&0).unwrap() {
                    engine.read_postponed(&mut pass, record(log[offset as usize], offset, &value(offset)), *now);
                }
            }
            engine.flush(*now);
            while let Some((id, batch)) = engine.next_request(*now) {
                delivered += if answer.is_ok() { batch.len() } else { 0 };
                engine.answered(id, answer.clone(), *now);
            }
            *now += Duration::from_millis(100);
        }
    };
    for tenant in ["a", "b", "c", "d"] {
        assert!(engine.pending_bytes() < BUDGET / 3, "{} bytes before {tenant}", engine.pending_bytes());
        while !engine.is_full() {
            let offset = log.len() as i64;
            engine.read(record(tenant, offset, &value(offset)), now);
            log.push(tenant);
        }
        run(&mut engine, &log, &mut now, Err(StoreError::Rejected("400".into())));
    }
    run(&mut engine, &log, &mut now, Ok(Stored::ALL));
    assert_eq!((delivered, engine.ledger.commit_offset(0)), (log.len(), Some(log.len() as i64)));
}
