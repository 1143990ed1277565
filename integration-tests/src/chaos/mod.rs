//! Faults at random, overlapping, under load, with every acknowledged item accounted for at the end.

mod fault;
mod losses;
pub mod network;
mod outcome;
mod sampling;
mod scripts;
mod traffic;
mod world;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use self::fault::Fault;
pub use self::outcome::{Account, Outcome, Sampled};
use self::sampling::CalmRun;
use self::traffic::{Spoiler, Traffic};
use self::world::World;
use crate::audit::ItemSet;
use crate::{Signal, sleep};

/// How the consumers read.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode<'a> {
    /// With this value of `--catch-up`.
    CatchUp(&'a str),
    /// With tail sampling. No log is harmed, since the calm run has to find the same records.
    Sampled,
}

/// Goes on for `duration`, and until there have been `least_faults`.
pub fn run(seed: u64, duration: Duration, least_faults: usize, brokers: usize, mode: Mode<'_>) -> Outcome {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut world = World::start(brokers, mode);
    let is_sampled = mode == Mode::Sampled;
    let spoiler = Spoiler::active();
    let traffic = Traffic::start(&world.gateway, &spoiler, is_sampled);
    traffic.advance();

    let started = Instant::now();
    let (mut active, mut faults): (Vec<(Fault, Instant)>, _) = (Vec::new(), 0);
    let mut kinds = BTreeMap::new();
    while started.elapsed() < duration || faults < least_faults {
        let fault = world.pick(&mut rng);
        let (lasts, pause) = (Duration::from_millis(rng.u64(1000..14_000)), 1.0 + 2.0 * rng.f64());
        let is_excluded = active.iter().any(|(other, _)| other.excludes(fault))
            || (is_sampled && matches!(fault, Fault::LogCut(..) | Fault::LogDamaged(..)));
        if !is_excluded && world.inject(fault) {
            faults += 1;
            *kinds.entry(format!("{fault:?}").chars().take_while(char::is_ascii_alphabetic).collect()).or_default() +=
                1;
            let second = started.elapsed().as_secs_f64();
            let repeats = world.backend.received().repeats();
            println!("{second:>5.0}s {repeats:>7} duplicates so far  {fault:?} for {:.0}s", lasts.as_secs_f64());
            active.push((fault, Instant::now() + lasts));
            sleep(pause);
        } else {
            sleep(0.2);
        }
        active.extract_if(.., |(_, until)| *until <= Instant::now()).for_each(|(fault, _)| world.heal(fault));
    }
    println!("healing everything, and waiting for the backlog");
    active.into_iter().for_each(|(fault, _)| world.heal(fault));
    traffic.advance();
    let mut acknowledged = ItemSet::default();
    traffic.stop(&mut acknowledged);
    // The last bad items get their verdicts only while new ones pass.
    let good_traffic = Traffic::start(&world.gateway, &Spoiler::default(), is_sampled);
    world.await_outcomes();
    good_traffic.stop(&mut acknowledged);

    let calm_run = is_sampled.then(|| CalmRun::start(&world.pipeline));
    world.await_drained();
    let sampled = calm_run.map(|calm_run| Sampled::take_out(&mut acknowledged, &calm_run.kept(), &world));
    let bad = spoiler.bad_items();
    let accounts = Signal::ALL.iter().map(|signal| Account::new(&world, *signal, &acknowledged, &bad)).collect();
    let outcome = Outcome { faults, kinds, accounts, sampled };
    if !outcome.passed() {
        let folder = spanferry_xtask::workspace().join(format!("target/chaos-{seed}"));
        world.save_logs(&folder);
        println!("the processes' logs are in {}", folder.display());
    }
    outcome
}
