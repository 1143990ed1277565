//! Sends one file. A part that cannot be read or is refused costs no other.

use std::io::{self, Write};

use indicatif::ProgressBar;
use spanferry_rules::Rules;
use spanferry_schema::{Batch, Encoding, Parsed, PerSignal, Signal};

use super::documents::{Document, Documents};
use super::reading;
use super::report::{Report, items_in_words};
use super::sender::{Down, Sender};
use super::sources::Source;
use crate::output::printable;

/// A file of garbage would otherwise fill the terminal.
const SHOWN_PROBLEMS: usize = 10;

pub struct Transfer<'a> {
    source: &'a Source,
    senders: &'a mut PerSignal<Sender>,
    rules: Option<&'a Rules>,
    messages: Messages<'a>,
    report: Report,
    /// Whether any item went to a target that takes its signal.
    has_offered: bool,
}

/// What is said about a file on standard error.
struct Messages<'a> {
    file: String,
    bar: &'a ProgressBar,
    problems: usize,
}

impl Messages<'_> {
    fn print(&self, kind: &str, text: &str) {
        let line = printable(&format!("{kind}: {}: {text}", self.file));
        self.bar.suspend(|| _ = writeln!(io::stderr(), "{line}"));
    }

    fn complain(&mut self, text: String) {
        self.problems += 1;
        if self.problems <= SHOWN_PROBLEMS {
            self.print("error", &text);
        }
    }
}

impl<'a> Transfer<'a> {
    pub fn new(
        source: &'a Source,
        senders: &'a mut PerSignal<Sender>,
        rules: Option<&'a Rules>,
        bar: &'a ProgressBar,
    ) -> Self {
        let messages = Messages { file: source.name(), bar, problems: 0 };
        Self { source, senders, rules, messages, report: Report::default(), has_offered: false }
    }

    pub fn send(&mut self, format: Option<Encoding>, signal: Option<Signal>) -> Result<(), Down> {
        let documents = self.source.open().and_then(|file| Documents::new(self.messages.bar.wrap_read(file), format));
        let documents: Box<dyn Iterator<Item = _>> = match documents {
            Ok(documents) => Box::new(documents),
            Err(error) => Box::new(std::iter::once(Err(error))),
        };
        for document in documents {
            match document {
                Ok(document) => self.send_document(document, format, signal)?,
                Err(error) => self.messages.complain(error.to_string()),
            }
        }
        for &signal in Signal::ALL {
            self.senders[signal].flush(&mut |text| self.messages.complain(text))?;
        }
        self.say_what_was_left_out();
        Ok(())
    }

    pub fn into_report(self) -> Report {
        let sent = PerSignal::new(|signal| self.senders[signal].take_count());
        Report { sent, problems: self.messages.problems, ..self.report }
    }

    fn send_document(
        &mut self,
        document: Document,
        format: Option<Encoding>,
        signal: Option<Signal>,
    ) -> Result<(), Down> {
        let Document { place, bytes } = document;
        for found in reading::read(bytes, format, signal) {
            match found {
                Ok((format, parsed)) => self.send_batch(&place, format, parsed)?,
                Err(error) => self.messages.complain(format!("{place}{}", reading::explain(&error))),
            }
        }
        Ok(())
    }

    fn send_batch(&mut self, place: &str, format: Encoding, parsed: Parsed) -> Result<(), Down> {
        let Parsed { batch, refused, repairs, .. } = parsed;
        let signal = batch.signal();
        let valid = batch.len() as u64;
        let items = valid + refused.as_ref().map_or(0, |refused| refused.spans);
        let kept = self.apply_rules(place, batch);
        let sender = &mut self.senders[signal];
        if let Some(batch) = kept {
            sender.push(batch, &mut |text| self.messages.complain(text))?;
        }
        if sender.why_not_taken().is_some() || items == 0 {
            self.report.left_out[signal] += items;
            self.report.other_signals += u64::from(signal != Signal::Traces);
            return Ok(());
        }
        self.has_offered = true;
        self.report.repaired += u64::from(repairs.any());
        self.report.formats.extend((valid > 0).then_some(format.name()));
        if let Some(refused) = refused {
            let count = items_in_words(signal, refused.spans);
            self.messages.complain(format!("{place}left out {count}: {}", refused.reason));
        }
        Ok(())
    }

    /// What the rules leave to be sent, if anything.
    fn apply_rules(&mut self, place: &str, batch: Batch) -> Option<Batch> {
        let Some(rules) = self.rules else { return Some(batch) };
        let applied = rules.apply(batch).inspect_err(|error| self.messages.complain(format!("{place}{error}"))).ok()?;
        for dropped in &applied.dropped {
            *self.report.dropped.entry(dropped.rule.to_string()).or_default() += dropped.items;
        }
        (!applied.batch.is_empty()).then_some(applied.batch)
    }

    /// That is an error only if nothing else is in the file.
    fn say_what_was_left_out(&mut self) {
        for (signal, &items) in self.report.left_out.iter().filter(|(_, items)| **items > 0) {
            let reason = self.senders[signal].why_not_taken().unwrap_or_default();
            let text = format!("left out {}: {reason}", items_in_words(signal, items));
            if self.has_offered { self.messages.print("note", &text) } else { self.messages.complain(text) }
        }
        if !self.has_offered && self.messages.problems == 0 {
            self.messages.complain("it holds no spans, log records or data points".into());
        }
    }
}
