use std::time::Duration;

use clap::Args;
use spanferry_store::Store;
use spanferry_web::queries::{Limits, QUERY_SHARE, Queries};

use super::{duration, size};

#[derive(Args)]
#[command(next_help_heading = "Queries")]
pub struct QueryLimitArgs {
    /// How many queries the viewer and the query API answer at once
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..))]
    max_queries: u16,
    /// How much memory those may hold together; each counts for at least 8MiB
    #[arg(long, value_name = "SIZE", default_value = "128MiB", value_parser = memory)]
    query_memory: usize,
    /// How long one may take, with the sending of its answer
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = duration)]
    query_timeout: Duration,
}

fn memory(text: &str) -> Result<usize, &'static str> {
    size(text).ok().filter(|bytes| *bytes >= QUERY_SHARE).ok_or("expected a size of at least 8MiB, such as 256MiB")
}

impl QueryLimitArgs {
    pub fn around(&self, store: Store) -> Queries {
        Queries { store, limits: Limits::new(self.max_queries, self.query_memory, self.query_timeout) }
    }
}
