//! What a run shows on stderr: a bar on a terminal, and otherwise a line for each step.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use ringport_common::sync::lock;
use ringport_graph::{Event, Graph, Notice, Stats};
use ringport_wire::Code;

use crate::output::{note, units};

/// How often the bar is drawn. The end of the run is not kept waiting by it.
const FRAME: Duration = Duration::from_millis(100);
/// Running jobs that the bar names.
const NAMED: usize = 8;

pub(super) struct Progress {
    is_quiet: bool,
    bar: Option<ProgressBar>,
    running: Mutex<BTreeSet<String>>,
    /// When this round began, and the counts at the end of the last.
    round: Mutex<(Instant, Stats)>,
}

impl Progress {
    pub(super) fn new(is_quiet: bool) -> Self {
        let style = ProgressStyle::with_template("[{bar:30}] {pos}/{len}  {wide_msg}");
        let style = style.expect("the template is valid").progress_chars("=> ");
        let bar = Some(ProgressBar::new(0).with_style(style));
        let bar = bar.filter(|bar| !is_quiet && !bar.is_hidden());
        bar.iter().for_each(ProgressBar::finish_and_clear);
        let round = (Instant::now(), Stats::default()).into();
        Self { is_quiet, bar, running: Mutex::default(), round }
    }

    /// Waits for the graph to settle.
    pub(super) fn wait(&self, graph: &Graph) {
        lock(&self.round).0 = Instant::now();
        let Some(bar) = &self.bar else { return graph.settle() };
        while graph.settle_timeout(FRAME).is_err() {
            if bar.is_finished() {
                bar.reset();
            }
            let (now, before) = (graph.stats(), lock(&self.round).1);
            let done = now.ran + now.cached - before.ran - before.cached;
            let names: Vec<_> = lock(&self.running).iter().take(NAMED).cloned().collect();
            bar.set_length(done + now.pending as u64);
            bar.set_position(done);
            bar.set_message(names.join(", "));
        }
        bar.finish_and_clear();
    }

    pub(super) fn event(&self, event: Event<'_>) {
        match (event, &self.bar) {
            (Event::Started { cell, .. }, Some(_)) => _ = lock(&self.running).insert(cell.into()),
            (Event::Ended { cell, .. }, Some(_)) => _ = lock(&self.running).remove(cell),
            (Event::Started { cell, .. }, None) => self.say(format_args!("started `{cell}`")),
            (Event::Ended { cell, time, error, .. }, None) => {
                let verb = match error.map(|error| error.code()) {
                    None => "finished",
                    Some(Code::Cancelled) => "cancelled",
                    Some(_) => "failed",
                };
                self.say(format_args!("{verb} `{cell}` after {}", units::time(time)));
            }
            _ => {}
        }
    }

    pub(super) fn notice(&self, notice: Notice<'_>) {
        match notice {
            Notice::Trouble(_) => self.line(format_args!("ringport: warning: {notice}")),
            _ => self.say(notice),
        }
    }

    /// Ends a round with its counts.
    pub(super) fn sum_up(&self, graph: &Graph) {
        let now = graph.stats();
        let before = std::mem::replace(&mut lock(&self.round).1, now);
        self.count(now.ran - before.ran, now.cached - before.cached);
    }

    pub(super) fn count(&self, ran: u64, cached: u64) {
        let time = units::time(lock(&self.round).0.elapsed());
        let jobs = if ran == 1 { "job" } else { "jobs" };
        self.say(format_args!("{ran} {jobs} ran, {cached} cached, in {time}"));
    }

    pub(super) fn say(&self, text: impl Display) {
        if !self.is_quiet {
            self.line(text);
        }
    }

    fn line(&self, text: impl Display) {
        match &self.bar {
            Some(bar) => bar.suspend(|| note(text)),
            None => note(text),
        }
    }
}
