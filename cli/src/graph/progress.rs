//! What a run shows on stderr: a bar on a terminal, and otherwise a line for each step.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io::{self, IsTerminal};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use ringport_common::sync::lock;
use ringport_common::text::printable;
use ringport_graph::{Event, Graph, Notice, Stats};
use ringport_wire::Code;

use super::job_lines::JobLines;
use crate::output::{note, units};

/// How often the bar is drawn. A run that ends between two drawings does not wait for the next.
const REDRAW_INTERVAL: Duration = Duration::from_millis(100);
/// Less time than it takes a person to edit an input, and more than a few short jobs take.
const NOTICEABLE: Duration = Duration::from_millis(100);
/// Running jobs that the bar names.
const MAX_NAMED_JOBS: usize = 8;

pub(super) struct Progress {
    is_quiet: bool,
    bar: Option<ProgressBar>,
    running: Mutex<BTreeSet<String>>,
    /// `None` unless what jobs print is shown.
    job_lines: Option<Mutex<JobLines>>,
    /// When this round began, and the graph's counts at the end of the last. A round is one wait
    /// for the graph to settle, and `--watch` starts one after each change.
    round: Mutex<(Instant, Stats)>,
}

impl Progress {
    pub(super) fn new(is_quiet: bool, shows_logs: bool) -> Self {
        let bar = (!is_quiet && io::stderr().is_terminal()).then(|| {
            let style = ProgressStyle::with_template("[{bar:30}] {pos}/{len}  {wide_msg}");
            ProgressBar::new(0)
                .with_style(style.expect("the template is valid").progress_chars("=> "))
        });
        let bar = bar.filter(|bar| !bar.is_hidden());
        if let Some(bar) = &bar {
            bar.finish_and_clear();
        }
        let round = (Instant::now(), Stats::default()).into();
        Self {
            is_quiet,
            bar,
            running: Mutex::default(),
            job_lines: shows_logs.then(Mutex::default),
            round,
        }
    }

    /// Waits for the graph to settle, and calls `if_long` once that has taken a noticeable time.
    pub(super) fn wait(&self, graph: &Graph, if_long: impl FnOnce()) {
        lock(&self.round).0 = Instant::now();
        if graph.settle_timeout(NOTICEABLE).is_err() {
            if_long();
        }
        let Some(bar) = &self.bar else { return graph.settle() };
        while graph.settle_timeout(REDRAW_INTERVAL).is_err() {
            if bar.is_finished() {
                bar.reset();
            }
            let (now, before) = (graph.stats(), lock(&self.round).1);
            let done = now.ran + now.cached - before.ran - before.cached;
            let names: Vec<_> = lock(&self.running).iter().take(MAX_NAMED_JOBS).cloned().collect();
            bar.set_length(done + now.pending as u64);
            bar.set_position(done);
            bar.set_message(names.join(", "));
        }
        bar.finish_and_clear();
    }

    pub(super) fn event(&self, event: Event<'_>) {
        match (event, &self.job_lines) {
            (Event::Printed { cell, bytes, .. }, Some(lines)) => {
                lock(lines).add(cell, bytes).iter().for_each(|line| self.show(line));
            }
            (Event::Ended { cell, .. }, Some(lines)) => {
                if let Some(line) = lock(lines).finish(cell) {
                    self.show(line);
                }
            }
            (Event::Started { cell, reason: Some(reason), .. }, _) => {
                self.show_unless_quiet(format_args!("started `{cell}`: {}", printable(reason)));
            }
            _ => {}
        }
        match (event, &self.bar) {
            (Event::Started { cell, .. }, Some(_)) => _ = lock(&self.running).insert(cell.into()),
            (Event::Ended { cell, .. }, Some(_)) => _ = lock(&self.running).remove(cell),
            (Event::Started { cell, reason: None, .. }, None) => {
                self.show_unless_quiet(format_args!("started `{cell}`"))
            }
            (Event::Ended { cell, time, error, .. }, None) => {
                let verb = match error.map(|error| error.code()) {
                    None => "finished",
                    Some(Code::Cancelled) => "cancelled",
                    Some(_) => "failed",
                };
                self.show_unless_quiet(format_args!("{verb} `{cell}` after {}", units::time(time)));
            }
            _ => {}
        }
    }

    pub(super) fn notice(&self, notice: Notice<'_>) {
        match notice {
            Notice::Trouble(_) => self.show(format_args!("ringport: warning: {notice}")),
            _ => self.show_unless_quiet(notice),
        }
    }

    /// Ends a round, and says how many of its jobs ran and how many were cached.
    pub(super) fn end_round(&self, graph: &Graph) {
        let now = graph.stats();
        let before = std::mem::replace(&mut lock(&self.round).1, now);
        self.show_counts(now.ran - before.ran, now.cached - before.cached);
    }

    pub(super) fn show_counts(&self, ran: u64, cached: u64) {
        let time = units::time(lock(&self.round).0.elapsed());
        let jobs = if ran == 1 { "job" } else { "jobs" };
        self.show_unless_quiet(format_args!("{ran} {jobs} ran, {cached} cached, in {time}"));
    }

    pub(super) fn show_unless_quiet(&self, text: impl Display) {
        if !self.is_quiet {
            self.show(text);
        }
    }

    fn show(&self, text: impl Display) {
        match &self.bar {
            Some(bar) => bar.suspend(|| note(text)),
            None => note(text),
        }
    }
}
