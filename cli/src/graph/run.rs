//! `ringport graph run`.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use ringport_common::sync::lock;
use ringport_graph::{Cell, Graph, GraphFile, Mount, Notice, Role, Value};
use ringport_wire::Code;

use super::failures;
use super::flags::{JobOptions, Settings, StateFolder};
use super::progress::Progress;
use super::sharing::Sharing;
use super::stamp::{RunSummary, Stamp};
use crate::failure::{Failure, Outcome};
use crate::interrupt::Interrupt;
use crate::output;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// The graph file
    file: PathBuf,

    #[command(flatten)]
    state: StateFolder,

    #[command(flatten)]
    settings: Settings,

    /// Write the bytes of a cell, or of a path in one, to stdout. May be repeated
    #[arg(long, value_name = "CELL")]
    print: Vec<String>,

    /// Keep going, and compute again whenever the graph file or an input is saved
    #[arg(short, long)]
    watch: bool,

    #[command(flatten)]
    jobs: JobOptions,

    /// Show no progress, only warnings and failures
    #[arg(short, long)]
    quiet: bool,

    /// The same as --peer-token-file
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,

    #[command(flatten)]
    sharing: Sharing,
}

struct Run<'a> {
    options: &'a Options,
    graph: Graph,
    progress: Arc<Progress>,
    interrupt: Interrupt,
}

pub(super) fn run(options: &Options) -> Outcome {
    let progress = Arc::new(Progress::new(options.quiet));
    let stamp = options.stamp();
    if let Some((jobs, values)) = stamp.as_ref().and_then(|stamp| load_last_run(options, stamp)) {
        progress.show_counts(0, jobs);
        return output::values(&values);
    }
    let file = options.settings.read(&options.file)?;
    let stamp = stamp.and_then(|stamp| stamp.with_inputs(&file));
    let observer = Arc::clone(&progress);
    let builder = options.sharing.apply(options.jobs.builder(), options.token_file.as_deref())?;
    let builder = builder.folder(options.state.make_folder(&options.file));
    let graph = builder.observer(move |event| observer.event(event)).open()?;
    let run = Run { options, graph, progress, interrupt: Interrupt::watch()? };
    let outcome = if options.watch { run.watch_for_changes(file) } else { run.once(file, stamp) };
    run.graph.clear();
    // A signal clears the graph, which causes other errors, so the signal is what gets reported.
    run.interrupt.check().and(outcome)
}

impl Options {
    /// This run's stamp. A run that watches, or shares with Redis or peers, has none, because it
    /// has work to do even if no file has changed.
    fn stamp(&self) -> Option<Stamp> {
        (!self.watch && !self.sharing.is_given() && self.token_file.is_none()).then_some(())?;
        Stamp::new(self.state.folder(&self.file), &self.file, (&self.settings, &self.print))
    }
}

/// The count of jobs and the values that the last run printed, if nothing has changed since and the
/// store still has those values.
fn load_last_run(options: &Options, stamp: &Stamp) -> Option<(u64, Vec<Value>)> {
    let RunSummary { jobs, printed } = stamp.load_if_unchanged()?;
    let graph = options.jobs.builder().folder(options.state.folder(&options.file)).open().ok()?;
    let load =
        |content| graph.add("value", Cell::stored(content)).and_then(|()| graph.get("value"));
    Some((jobs, printed.into_iter().map(load).collect::<Result<_, _>>().ok()?))
}

impl Run<'_> {
    fn once(&self, mut file: GraphFile, stamp: Option<Stamp>) -> Outcome {
        self.graph.apply(file.plan())?;
        self.on_interrupt(|| ());
        self.check_accessors()?;
        self.progress.wait(&self.graph);
        let has_warnings = std::cell::Cell::new(false);
        let written = file.write_outputs(&self.graph, |notice| {
            has_warnings.set(has_warnings.get() || matches!(notice, Notice::Trouble(_)));
            self.progress.notice(notice);
        });
        let mut printed = Vec::new();
        let reported = self.report_results(&mut printed);
        written.map_err(Failure::from).and(reported)?;
        if let Some(stamp) = stamp.filter(|_| !has_warnings.get()) {
            self.save_stamp(stamp, &file, &printed);
        }
        Ok(())
    }

    /// Saves the stamp of a run that has succeeded. A graph with a reactor gets none.
    fn save_stamp(&self, stamp: Stamp, file: &GraphFile, printed: &[Option<Value>]) -> Option<()> {
        self.graph.cells().iter().all(|cell| cell.role != Role::Reactor).then_some(())?;
        let stamp = stamp.with_outputs(file, || {
            let is_quiet = std::cell::Cell::new(true);
            let written = file.clone().write_outputs(&self.graph, |notice| {
                is_quiet.set(false);
                self.progress.notice(notice);
            });
            written.is_ok() && is_quiet.get()
        })?;
        let (stats, printed) = (self.graph.stats(), printed.iter().flatten());
        let printed = printed.map(Value::content).collect();
        self.interrupt.check().ok()?;
        stamp.save(&RunSummary { jobs: stats.ran + stats.cached, printed })
    }

    fn watch_for_changes(&self, file: GraphFile) -> Outcome {
        let (wake, wake_ups) = mpsc::sync_channel(1);
        let (progress, on_change) = (Arc::clone(&self.progress), wake.clone());
        let mount = Mount::start_with(&self.graph, file, move |notice| {
            progress.notice(notice);
            if let Notice::Read { .. } = notice {
                let _ = on_change.try_send(());
            }
        })?;
        let mount = Arc::new(Mutex::new(Some(mount)));
        let stop = move || drop(lock(&mount).take());
        let stop_too = stop.clone();
        self.on_interrupt(move || {
            stop_too();
            let _ = wake.try_send(());
        });

        let mut printed = Vec::new();
        let mut outcome = self.check_accessors();
        while outcome.is_ok() {
            self.progress.wait(&self.graph);
            outcome = match self.report_results(&mut printed) {
                Err(Failure::Error(error))
                    if matches!(error.code(), Code::Void | Code::NotFound) =>
                {
                    self.progress.notice(Notice::Trouble(&error));
                    Ok(())
                }
                other => other,
            };
            outcome = outcome.and_then(|()| {
                self.progress.show_unless_quiet("watching for changes");
                let _ = wake_ups.recv();
                self.interrupt.check()
            });
        }
        stop();
        outcome
    }

    /// On a signal, runs `stop` and kills the jobs, which ends every wait for the graph.
    fn on_interrupt(&self, stop: impl FnOnce() + Send + 'static) {
        let graph = self.graph.clone();
        self.interrupt.on_signal(move || {
            thread::spawn(move || {
                // Clear twice: what `stop` ends may be waiting for a job, or may start one
                // meanwhile.
                graph.clear();
                stop();
                graph.clear();
            });
        });
    }

    /// Checks the names in `--print` before waiting for the jobs. The cells inside a macro do not
    /// exist yet, so for those only the macro's own name is checked.
    fn check_accessors(&self) -> Outcome {
        for accessor in &self.options.print {
            let cell = accessor.split(['.', '[']).next().unwrap_or(accessor);
            let checked = match cell.split_once('/') {
                Some((outer, _)) => self.graph.status(outer).map(drop),
                None => self.graph.watch(accessor).map(drop),
            };
            checked.map_err(|error| error.context("cannot print it"))?;
        }
        Ok(())
    }

    /// Prints what is ready and was not `printed` last time, and says what has failed.
    fn report_results(&self, printed: &mut Vec<Option<Value>>) -> Outcome {
        let values: Vec<_> =
            self.options.print.iter().map(|accessor| self.graph.get(accessor)).collect();
        let causes = failures::find(&self.graph);
        self.interrupt.check()?;
        self.progress.end_round(&self.graph);

        printed.resize(values.len(), None);
        let written = output::values(values.iter().zip(printed).filter_map(|(value, last)| {
            let is_new = std::mem::replace(last, value.clone().ok()) != *last;
            value.as_ref().ok().filter(|_| is_new)
        }));
        failures::report(&causes)?;
        values.into_iter().try_for_each(|value| value.map(drop))?;
        written
    }
}
