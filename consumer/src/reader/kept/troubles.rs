//! What to do about a kept record that does not come. The first reading had it, so the log has changed since, or the
//! client has gone astray. It is given up only once another client has found the same.

use std::collections::BTreeMap;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use spanferry_buffer::kafka::{self, Finding, Inspector, Loss, USUAL_GAPS};
use spanferry_buffer::{Stall, StallCause};

use crate::driver::EngineHandle;
use crate::engine::sampling::Wanted;
use crate::{Settings, losses};

/// How long a record may take before its partition is inspected, and before that counts as a stall.
const QUIET: Duration = Duration::from_secs(10);
const STALLED: Duration = Duration::from_secs(30);
/// Between two inspections for one record.
const PAUSE: Duration = Duration::from_secs(1);
/// Each has two Kafka clients to itself.
const MOST_AT_ONCE: usize = 4;

enum Cause {
    /// The records up to this offset are gone.
    Lost(Loss, i64),
    /// Nothing is wrong with the log, unless it has a gap.
    Sound,
    Unknown(String),
}

struct Trouble {
    wanted: Wanted,
    /// When it was first and last found missing.
    since: Instant,
    asked: Instant,
    /// When it was last inspected, and what that found.
    inspected: Option<(Instant, Cause)>,
    inspection: Option<JoinHandle<Cause>>,
    /// Whether the client is still at it, so that finding nothing wrong speaks against the client.
    is_silent: bool,
}

#[derive(Default)]
pub struct Troubles {
    all: BTreeMap<i32, Trouble>,
    real_gaps: u32,
}

impl Troubles {
    pub fn retain(&mut self, partitions: &[i32]) {
        self.all.retain(|partition, _| partitions.contains(partition));
    }

    pub fn clear(&mut self, partition: i32) {
        self.all.remove(&partition);
    }

    /// A record that nobody has asked for lately may well have come.
    pub fn no_room(&mut self, partition: i32) {
        self.all.retain(|&other, trouble| other != partition || trouble.asked.elapsed() < QUIET);
    }

    fn about(&mut self, wanted: Wanted) -> &mut Trouble {
        let now = Instant::now();
        let new = || Trouble { wanted, since: now, asked: now, inspected: None, inspection: None, is_silent: false };
        let trouble = self.all.entry(wanted.partition).or_insert_with(new);
        if trouble.wanted != wanted {
            *trouble = new();
        }
        trouble.asked = now;
        trouble
    }

    /// Notes that the record has not come yet.
    pub fn waiting(&mut self, wanted: Wanted, settings: &Settings) {
        let trouble = self.about(wanted);
        if trouble.inspected.as_ref().map_or(trouble.since, |(at, _)| *at).elapsed() >= QUIET {
            trouble.is_silent = true;
            self.inspect(wanted, settings);
        }
    }

    /// Notes that the client has brought the record at `found` instead, or an error.
    pub fn missed(&mut self, wanted: Wanted, found: Option<i64>, settings: &Settings, engine: &mut EngineHandle) {
        let gaps_are_usual = self.real_gaps >= USUAL_GAPS;
        let trouble = self.about(wanted);
        trouble.is_silent = false;
        let is_cleared = matches!(trouble.inspected, Some((_, Cause::Sound)));
        match found {
            // Even where gaps are usual, the client must have started at this very record.
            Some(found) if is_cleared => {
                self.real_gaps = self.real_gaps.saturating_add(1);
                give_up(wanted, Loss::Missing, found, settings, engine);
            }
            Some(_) if gaps_are_usual => trouble.inspected = Some((Instant::now(), Cause::Sound)),
            _ => self.inspect(wanted, settings),
        }
    }

    fn inspect(&mut self, wanted: Wanted, settings: &Settings) {
        if self.all.values().filter(|trouble| trouble.inspection.is_some()).count() >= MOST_AT_ONCE {
            return;
        }
        let trouble = self.about(wanted);
        let pause = if trouble.inspected.is_some() { PAUSE } else { Duration::ZERO };
        let settings = settings.clone();
        let inspect = move || {
            std::thread::sleep(pause);
            find_cause(wanted, &settings).unwrap_or_else(|error| Cause::Unknown(error.to_string()))
        };
        trouble.inspection = std::thread::Builder::new().name("kafka-inspect".into()).spawn(inspect).ok();
    }

    /// Acts on an inspection that has ended. An error means that the client has to be replaced.
    pub fn is_inspecting(
        &mut self,
        partition: i32,
        settings: &Settings,
        engine: &mut EngineHandle,
    ) -> Result<bool, kafka::Error> {
        let Some(trouble) = self.all.get_mut(&partition) else { return Ok(false) };
        let Some(ended) = trouble.inspection.take_if(|inspection| inspection.is_finished()) else {
            return Ok(trouble.inspection.is_some());
        };
        let cause = ended.join().unwrap_or_else(|_| Cause::Unknown("its inspection failed".into()));
        let blames_client = trouble.is_silent && matches!(cause, Cause::Sound);
        if let Cause::Lost(loss, end) = cause {
            give_up(trouble.wanted, loss, end, settings, engine);
        }
        trouble.inspected = Some((Instant::now(), cause));
        match blames_client {
            true => Err(kafka::Error::Failed(format!("no record came from partition {partition}"))),
            false => Ok(false),
        }
    }

    pub fn stall(&self) -> Option<String> {
        let reason = |trouble: &Trouble| match &trouble.inspected {
            Some((_, Cause::Unknown(cause))) => format!("a kept record cannot be read again: {cause}"),
            _ => format!("the kept record at offset {} does not come again", trouble.wanted.offset),
        };
        let stalled = self.all.iter().filter(|(_, trouble)| trouble.since.elapsed() >= STALLED);
        let reasons = BTreeMap::from_iter(stalled.map(|(&partition, trouble)| (partition, reason(trouble))));
        Stall::of_partitions(StallCause::KeptUnreadable, &reasons).map(|stall| stall.detail)
    }
}

fn find_cause(Wanted { partition, offset, .. }: Wanted, settings: &Settings) -> Result<Cause, kafka::Error> {
    let Settings { kafka, topic, group, .. } = settings;
    let finding = Inspector::new(kafka, topic, group)?.inspect(partition, offset);
    let marks = kafka::watermarks(&kafka.observer(group, &[])?, topic, &[partition])?.remove(&partition);
    let marks = marks.ok_or_else(|| kafka::Error::Failed("the partition's leader gives no offsets".into()))?;
    Ok(match finding {
        _ if offset < marks.low => Cause::Lost(Loss::Expired, marks.low),
        // The first reading finds the cut, and reports it.
        _ if offset >= marks.high => Cause::Unknown(format!("the log now ends before offset {offset}")),
        Finding::Damaged { offsets, .. } => Cause::Lost(Loss::Damaged, offsets.end),
        Finding::Unreadable(cause) => Cause::Unknown(cause),
        _ => Cause::Sound,
    })
}

fn give_up(wanted: Wanted, loss: Loss, end: i64, settings: &Settings, engine: &mut EngineHandle) {
    let records = engine.lock().give_up_kept(wanted, end);
    if records > 0 {
        let Wanted { partition, offset, .. } = wanted;
        let offsets = offset..end;
        tracing::error!(topic = settings.topic, partition, records, ?offsets, "kept records {}", loss.description());
        losses::count(settings, loss, records);
    }
}
