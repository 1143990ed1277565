//! The whole engine under faults, on a simulated clock: a topic, a group of members, a backend and dead letters.
//!
//! The seed decides everything. [`audit`] holds what must be true, and takes its facts from the backend and the
//! dead letters, never from the engine.

mod audit;
mod backend;
mod encoding;
mod group;
mod pieces;
mod series;
mod topic;

use std::time::{Duration, Instant};

use spanferry_schema::{Signal, StoreError};

use self::audit::Audit;
use self::backend::Backend;
use self::group::Group;
use self::topic::Topic;

const STEP: Duration = Duration::from_millis(50);
const FAULTS_PER_RUN: u64 = 100;
/// After the last fault, everything must have its outcome within this many steps.
const STEPS_TO_RECOVER: u32 = 2400;

/// What all members share.
struct World {
    now: Instant,
    rng: fastrand::Rng,
    topic: Topic,
    backend: Backend,
    audit: Audit,
    commits_refused: bool,
    letters_refused: bool,
    /// Only with tail sampling: each member's, and how often that was too little.
    sampling_memory: Option<usize>,
    overflows: u64,
}

struct Simulation {
    world: World,
    group: Group,
}

impl Simulation {
    fn new(signal: Signal, seed: u64) -> Self {
        Self::sampling(signal, seed, None)
    }

    fn sampling(signal: Signal, seed: u64, sampling_memory: Option<usize>) -> Self {
        let mut world = World {
            now: Instant::now(),
            rng: fastrand::Rng::with_seed(seed),
            topic: Topic::default(),
            backend: Backend::default(),
            audit: Audit::default(),
            commits_refused: false,
            letters_refused: false,
            sampling_memory,
            overflows: 0,
        };
        world.topic.schedule = sampling_memory.map(|_| Default::default());
        world.topic.has_tenants = seed.is_multiple_of(2);
        world.topic.signal = signal;
        let group = Group::new(&mut world);
        Self { world, group }
    }

    fn step(&mut self, with_bad_records: bool) {
        self.write(with_bad_records);
        self.group.step(&mut self.world);
    }

    fn write(&mut self, with_bad_records: bool) {
        let World { now, topic, rng, .. } = &mut self.world;
        *now += STEP;
        topic.millis += STEP.as_millis() as u64;
        topic.write_due(rng, with_bad_records);
        if rng.bool() {
            topic.write(rng, with_bad_records);
        }
    }

    fn inject_fault(&mut self) {
        let world = &mut self.world;
        match world.rng.u8(..14) {
            0 | 1 => self.group.crash_soon(world),
            2 | 3 => self.group.restart_gracefully(world),
            4 | 5 => self.group.move_partition(world),
            6 => self.group.expel_member(world),
            7 => world.commits_refused = world.rng.u8(..3) == 0,
            8 => world.letters_refused = world.rng.u8(..3) == 0,
            9 => (0..20).for_each(|_| world.topic.write(&mut world.rng, true)),
            10 | 11 => self.group.reassign_in_a_hurry(world),
            _ => world.backend = Backend::any(&mut world.rng),
        }
    }

    fn heal(&mut self) {
        self.world.backend = Backend::default();
        self.world.commits_refused = false;
        self.world.letters_refused = false;
    }

    /// Good records keep coming meanwhile, since a verdict needs the backend to accept something.
    fn assert_recovers(&mut self, steps: u32) {
        let ends = self.world.topic.ends();
        let has_recovered = (0..steps).any(|_| {
            self.step(false);
            self.group.has_committed(&ends)
        });
        assert!(has_recovered, "no progress: the commits never reached {ends:?}\n{}", self.group.describe(&self.world));
        self.world.audit.assert_nothing_lost(&self.world.topic, &ends);
    }
}

/// Says which seed failed.
struct Seed(u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("run it again with SPANFERRY_SEED={}", self.0);
        }
    }
}

fn run(signal: Signal, seed: u64) -> Simulation {
    run_faults(Simulation::new(signal, seed), seed)
}

fn run_faults(mut simulation: Simulation, seed: u64) -> Simulation {
    let _seed = Seed(seed);
    let signal = simulation.world.topic.signal;
    for _ in 0..FAULTS_PER_RUN {
        simulation.inject_fault();
        // While no member runs, a backlog grows that is longer than the wait.
        if simulation.world.sampling_memory.is_some() && simulation.world.rng.u8(..20) == 0 {
            (0..150).for_each(|_| simulation.write(true));
        }
        for _ in 0..simulation.world.rng.u32(..16) {
            simulation.step(true);
        }
    }
    simulation.heal();
    // With one request at a time, verdicts come one after the other. So they do in a long backlog.
    let is_slow = signal.is_ordered() || simulation.world.sampling_memory.is_some();
    simulation.assert_recovers(if is_slow { 10 * STEPS_TO_RECOVER } else { STEPS_TO_RECOVER });
    simulation
}

fn number_from(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().unwrap())
}

/// `SPANFERRY_SEED` is the first seed, and `SPANFERRY_FAULTS` says how long to go on.
fn seeds() -> impl Iterator<Item = u64> {
    let first_seed = number_from("SPANFERRY_SEED").unwrap_or(1);
    let runs = number_from("SPANFERRY_FAULTS").unwrap_or(5000).div_ceil(FAULTS_PER_RUN);
    (0..runs).map(move |offset| first_seed.wrapping_add(offset))
}

fn run_seeds(signal: Signal) {
    seeds().for_each(|seed| _ = run(signal, seed));
}

#[test]
fn the_guarantee_holds_under_faults_with_tail_sampling_which_keeps_the_same_spans_as_without_faults() {
    for seed in seeds() {
        let is_short_of_memory = seed % 4 < 2;
        let memory = if is_short_of_memory { 12 << 10 } else { 1 << 20 };
        let world = run_faults(Simulation::sampling(Signal::Traces, seed, Some(memory)), seed).world;
        assert_eq!(world.overflows > 0, is_short_of_memory, "seed {seed}");
    }
}

#[test]
fn the_guarantee_holds_under_faults() {
    run_seeds(Signal::Traces);
}

#[test]
fn the_guarantee_holds_under_faults_for_logs() {
    run_seeds(Signal::Logs);
}

#[test]
fn the_guarantee_holds_under_faults_for_metrics_which_keep_their_order() {
    run_seeds(Signal::Metrics);
}

#[test]
fn suspects_that_clog_every_partition_still_get_their_verdicts() {
    let mut simulation = Simulation::new(Signal::Traces, 1);
    for _ in 0..20 {
        (0..topic::PARTITIONS).for_each(|partition| _ = simulation.world.topic.write_poison(partition));
    }
    simulation.assert_recovers(10 * STEPS_TO_RECOVER);
}

#[test]
fn a_refused_tenant_holds_up_no_other_however_much_it_sends_and_loses_nothing() {
    let mut simulation = Simulation::new(Signal::Traces, 2);
    let refused = topic::tenant(1);
    simulation.world.backend = Backend::Without(refused.clone(), StoreError::Rejected("403".into()));
    let mut written_earlier = [0; topic::PARTITIONS];
    for _ in 0..20 {
        (0..200).for_each(|_| simulation.step(false));
        let World { topic, audit, .. } = &simulation.world;
        let records = topic.partitions.iter().zip(written_earlier).flat_map(|(records, end)| &records[..end as usize]);
        let mut spans = records.filter(|record| record.tenant != refused).flat_map(|record| &record.spans);
        assert!(spans.all(|&span| audit.span_is_safe(span)));
        written_earlier = topic.ends();
        simulation.group.restart_gracefully(&mut simulation.world);
    }
    simulation.heal();
    simulation.assert_recovers(STEPS_TO_RECOVER);
}

#[test]
fn a_tenant_whose_share_is_full_of_bad_spans_gets_going_again() {
    run(Signal::Traces, 1_797_827_240_206_306);
}

#[test]
fn a_seed_decides_the_whole_run() {
    for &signal in Signal::ALL {
        assert_eq!(run(signal, 7).world.audit, run(signal, 7).world.audit);
    }
}

#[test]
fn a_bad_span_gets_its_verdict_on_time_however_often_its_member_restarts() {
    for seed in 0..20 {
        let _seed = Seed(seed);
        let mut simulation = Simulation::new(Signal::Traces, seed);
        simulation.world.topic.has_tenants = false;
        let bad = simulation.world.topic.write_poison(0);
        let started = simulation.world.now;
        for step in 1.. {
            simulation.step(false);
            if step % 30 == 0 {
                simulation.group.restart_all(&mut simulation.world);
            }
            let waited = simulation.world.now - started;
            if simulation.world.audit.is_dead_letter(bad) {
                assert!(waited >= group::POISON_AFTER, "condemned after only {waited:?}");
                break;
            }
            assert!(waited < 3 * group::POISON_AFTER, "no verdict after {waited:?}");
        }
    }
}
