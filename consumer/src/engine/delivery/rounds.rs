//! Comparing the suspects with new data.
//!
//! In a round, each suspect and one *control* are sent alone, in random order. The control is a span that was about to
//! be sent anyway, of a trace that the backend has not seen. So nothing is delivered twice, and without new traces
//! there is no round. Metrics keep their places in the queue, and their control is a whole record.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::failing_resources::FailingResources;
use super::item::Item;
use super::known_traces::KnownTraces;
use super::order;
use super::poison_check::{self, STEPS, Timing};

const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
/// A control is looked for in this many of the newest batches.
const BATCHES_SEARCHED: usize = 4;
/// A round that is this late will get no control, unless more is read.
const OVERDUE: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Rounds {
    next: Instant,
    current: Option<Round>,
}

#[derive(Debug)]
struct Round {
    started: Instant,
    control_passed: bool,
}

impl Rounds {
    pub fn new(now: Instant) -> Self {
        Self { next: now, current: None }
    }

    pub fn is_under_way(&self) -> bool {
        self.current.is_some()
    }

    pub fn is_overdue(&self, queue: &VecDeque<Item>, timing: Timing) -> bool {
        self.current.is_none()
            && timing.now >= self.next + OVERDUE
            && queue.iter().any(|item| wants_round(item, timing))
    }

    /// Puts a round at the front of the queue, if one is due and there is a control.
    pub fn start(
        &mut self,
        queue: &mut VecDeque<Item>,
        known: &KnownTraces,
        failing: &FailingResources,
        rng: &mut fastrand::Rng,
        timing: Timing,
    ) {
        if self.current.is_some() || timing.now < self.next || !queue.iter().any(|item| wants_round(item, timing)) {
            return;
        }
        let is_ordered = queue[0].tracked.batch.signal().is_ordered();
        let arranged = if is_ordered {
            mark_in_place(queue, failing, rng, timing)
        } else {
            put_in_front(queue, known, rng, timing)
        };
        self.current = arranged.map(|()| Round { started: timing.now, control_passed: false });
    }

    pub fn control_accepted(&mut self) {
        self.current.iter_mut().for_each(|round| round.control_passed = true);
    }

    /// Ends the round, even if some of its requests were never made.
    pub fn end<'a>(&mut self, items: impl Iterator<Item = &'a mut Item>, timing: Timing) {
        let Some(round) = self.current.take() else { return };
        for item in items {
            item.is_in_round = false;
            if item.check.as_mut().is_some_and(|check| check.round_ended(round.control_passed, timing)) {
                item.not_before = timing.now;
            }
        }
        // The steps fit in the shortest patience with room to spare, and rounds take at most half of the time.
        let pause = poison_check::patience(timing.poison_after, false) / (STEPS + STEPS / 2);
        self.next = timing.now + pause.max(SHORTEST_PAUSE).max(timing.now - round.started);
    }
}

fn wants_round(item: &Item, timing: Timing) -> bool {
    item.check.as_ref().is_some_and(|check| check.wants_round(timing))
}

fn join(item: &mut Item, now: Instant) {
    item.is_in_round = true;
    item.not_before = now;
    item.live_until = None;
}

fn is_untried(item: &Item, now: Instant) -> bool {
    item.check.is_none() && item.failures == 0 && item.not_before <= now
}

/// `None` if there is no control.
fn put_in_front(
    queue: &mut VecDeque<Item>,
    known: &KnownTraces,
    rng: &mut fastrand::Rng,
    timing: Timing,
) -> Option<()> {
    let control = take_control(queue, known, rng, timing.now)?;
    let (mut members, others): (Vec<_>, _) = queue.drain(..).partition(|item| wants_round(item, timing));
    members.push(control);
    rng.shuffle(&mut members);
    members.iter_mut().for_each(|item| join(item, timing.now));
    queue.extend(members.into_iter().chain(others));
    Some(())
}

fn mark_in_place(
    queue: &mut VecDeque<Item>,
    failing: &FailingResources,
    rng: &mut fastrand::Rng,
    timing: Timing,
) -> Option<()> {
    let (suspects, mut others): (Vec<_>, Vec<_>) =
        order::heads(queue).into_iter().partition(|head| wants_round(&queue[head.index], timing));
    others.retain(|head| is_untried(&queue[head.index], timing.now) && !failing.contains(&head.first_resource(queue)));
    let choice = rng.choice(others)?;
    suspects.iter().for_each(|suspect| join(&mut queue[suspect.index], timing.now));
    let mut control = choice.take(queue)?;
    join(&mut control, timing.now);
    queue.insert(choice.index, control);
    Some(())
}

fn take_control(
    queue: &mut VecDeque<Item>,
    known: &KnownTraces,
    rng: &mut fastrand::Rng,
    now: Instant,
) -> Option<Item> {
    let newest = queue.iter().enumerate().rev().filter(|(_, item)| is_untried(item, now));
    let (index, span) = newest
        .take(BATCHES_SEARCHED)
        .find_map(|(index, item)| Some((index, rng.choice(known.new_spans(&item.tracked.batch))?)))?;
    match queue[index].tracked.batch.len() {
        1 => queue.remove(index),
        _ => Some(queue[index].split_off(span)),
    }
}
