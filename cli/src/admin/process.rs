use spanferry_buffer::Stall;
use spanferry_web::page::{Counters, Overview};

/// What the admin server asks the running command about one signal.
pub trait Process: Send + Sync + 'static {
    /// Why it cannot do its job just now, if it cannot.
    fn readiness(&self) -> Result<(), String>;

    /// What keeps some spans from moving, if the process moves any.
    fn stalls(&self) -> Option<Vec<Stall>> {
        None
    }

    /// Sets the gauges of one scrape. Each scrape starts with none, so no series goes stale.
    fn record_gauges(&self);

    /// What the status page shows.
    fn overview(&self, counters: &Counters) -> Overview;
}
