//! Which run of the server a deduplication token is for.
//!
//! A table that is not replicated notes an insert's token just before it takes the rows in. After a crash between the
//! two, ClickHouse would confirm the repeat and store nothing. So no token is used on both sides of a restart: a
//! duplicate is better than a loss.

use std::time::{Duration, Instant};

/// What the server said of itself.
#[derive(Debug, Clone, Copy)]
pub struct Sighting {
    pub asked: Instant,
    pub answered: Instant,
    /// Rounded down to seconds.
    pub uptime: Duration,
    /// Its clock, in seconds since 1970.
    pub clock: u64,
}

#[derive(Debug, Default)]
pub struct ServerRun {
    last_asked: Option<Instant>,
    id: u64,
}

impl ServerRun {
    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn see(&mut self, sighting: Sighting) {
        match self.last_asked.replace(sighting.asked) {
            // The minute of its start, on which other processes mostly agree although the second is uncertain.
            None => self.id = sighting.clock.saturating_sub(sighting.uptime.as_secs()) / 60,
            Some(earlier) if sighting.uptime >= sighting.answered - earlier => {}
            Some(_) => self.renew(),
        }
    }

    pub fn renew(&mut self) {
        self.id = fastrand::u64(..);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_id_changes_with_a_restart_and_not_with_rounding() {
        let start = Instant::now();
        let at = |second, uptime| {
            let asked = start + Duration::from_secs(second);
            Sighting { asked, answered: asked, uptime: Duration::from_secs(uptime), clock: 6000 + second }
        };
        let mut run = ServerRun::default();
        run.see(at(10, 10));
        let first = run.id();
        run.see(at(20, 21));
        assert_eq!(run.id(), first);
        run.see(at(23, 2));
        assert_ne!(run.id(), first);
    }
}
