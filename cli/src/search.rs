//! A search as people state it, in flags or in the viewer's form.

use std::time::{Duration, SystemTime};

use clap::{Args, FromArgMatches, ValueEnum};
use spanferry_store::{Cursor, LogQuery, Query, Sort, TagFilter};

use crate::args::{duration, moment};

#[derive(Args)]
#[command(next_help_heading = "Search")]
pub struct Search {
    /// The service's name
    #[arg(long, value_name = "NAME")]
    service: Option<String>,
    /// The span's name
    #[arg(long, value_name = "NAME")]
    operation: Option<String>,
    /// KEY is set, !KEY is not, or KEY=VALUE with =, !=, <, <=, > or >=; repeat it for more
    #[arg(long, value_name = "FILTER")]
    tag: Vec<TagFilter>,
    /// Text in one of the span's events, or with --logs in the log record, in any letter case
    #[arg(long, value_name = "TEXT")]
    log: Option<String>,
    /// The earliest start, or time of a log record: a time such as 2026-03-01T09:00:00Z, or an age such as 2h
    #[arg(long, value_name = "TIME", value_parser = moment)]
    since: Option<SystemTime>,
    /// The latest, in the same way
    #[arg(long, value_name = "TIME", value_parser = moment)]
    until: Option<SystemTime>,
    /// The span takes at least this long
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    min_duration: Option<Duration>,
    /// The span takes at most this long
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    max_duration: Option<Duration>,
    /// A span is unfinished without an end; a trace also without its root or a parent
    #[arg(long, value_name = "STATE", ignore_case = true)]
    state: Option<State>,
    /// By the matching span's start or duration, or the log record's time
    #[arg(long, value_name = "ORDER", default_value = "newest", ignore_case = true)]
    sort: Order,
    /// The size of a page, up to 10000
    #[arg(long, value_name = "N", default_value = "20")]
    limit: usize,
    /// Go on where an earlier page ended
    #[arg(long, value_name = "PLACE")]
    after: Option<Cursor>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum State {
    Finished,
    Unfinished,
}

#[derive(Clone, Copy, ValueEnum)]
enum Order {
    Newest,
    Oldest,
    Longest,
    Shortest,
}

/// Reads the viewer's form, which arrives as flags.
pub fn parse_query(flags: Vec<String>) -> Result<Query, String> {
    let first_line = |error: clap::Error| {
        error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ").to_owned()
    };
    let command = Search::augment_args(clap::Command::new("").no_binary_name(true));
    let matches = command.try_get_matches_from(flags).map_err(first_line)?;
    let search = Search::from_arg_matches(&matches).map_err(first_line)?;
    Ok(search.into())
}

impl Search {
    /// The first of the given flags that means nothing for log records.
    pub fn flag_for_spans(&self) -> Option<&'static str> {
        let flags = [
            ("--operation", self.operation.is_some()),
            ("--tag", !self.tag.is_empty()),
            ("--min-duration", self.min_duration.is_some()),
            ("--max-duration", self.max_duration.is_some()),
            ("--state", self.state.is_some()),
            ("--sort longest", matches!(self.sort, Order::Longest)),
            ("--sort shortest", matches!(self.sort, Order::Shortest)),
        ];
        flags.into_iter().find(|(_, is_given)| *is_given).map(|(flag, _)| flag)
    }

    pub fn into_log_query(self) -> LogQuery {
        let mut query = LogQuery::default();
        query.service = self.service;
        query.text = self.log;
        query.since = self.since;
        query.until = self.until;
        query.oldest_first = matches!(self.sort, Order::Oldest);
        query.limit = Some(self.limit);
        query.after = self.after;
        query
    }
}

impl From<Search> for Query {
    fn from(search: Search) -> Self {
        let mut query = Self::default();
        (query.service, query.operation, query.tags, query.log) =
            (search.service, search.operation, search.tag, search.log);
        (query.since, query.until) = (search.since, search.until);
        (query.min_duration, query.max_duration) = (search.min_duration, search.max_duration);
        (query.limit, query.after) = (Some(search.limit), search.after);
        query.finished = search.state.map(|state| state == State::Finished);
        query.sort = match search.sort {
            Order::Newest => Sort::Newest,
            Order::Oldest => Sort::Oldest,
            Order::Longest => Sort::Longest,
            Order::Shortest => Sort::Shortest,
        };
        query
    }
}
