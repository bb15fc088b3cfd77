//! `ringport graph run`.

use std::cell::LazyCell;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use ringport_common::sync::lock;
use ringport_graph::{Cell, CellInfo, Graph, GraphFile, Mount, Notice, Role, Status, Value};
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

    /// Compute only these cells and what they depend on [default: all]
    #[arg(value_name = "CELL")]
    cells: Vec<String>,

    #[command(flatten)]
    state: StateFolder,

    #[command(flatten)]
    settings: Settings,

    /// Write the bytes of a cell, or of a path in one, to stdout. May be repeated
    #[arg(long, value_name = "CELL")]
    print: Vec<String>,

    /// Run the job of this cell even if its result is stored. May be repeated
    #[arg(long, value_name = "CELL")]
    force: Vec<String>,

    /// Show what each job prints, as it runs
    #[arg(long)]
    logs: bool,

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
    let progress = Arc::new(Progress::new(options.quiet, options.logs));
    let stamp = options.stamp();
    if let Some((jobs, values)) = stamp.as_ref().and_then(|stamp| load_last_run(options, stamp)) {
        progress.show_counts(0, jobs);
        return output::values(&values);
    }
    // Whoever has just changed something is likely to do so again, and would only pay for a stamp.
    let stamp = stamp.filter(|stamp| !stamp.remove());
    let file = options.read_file()?;
    let observer = Arc::clone(&progress);
    let builder = options.sharing.apply(options.jobs.builder(), options.token_file.as_deref())?;
    let builder = builder.folder(options.state.make_folder(&options.file));
    let builder = options.force.iter().fold(builder, |builder, cell| builder.force(cell));
    let graph = builder.observer(move |event| observer.event(event)).open()?;
    let run = Run { options, graph, progress, interrupt: Interrupt::watch_with_hangup()? };
    let outcome = if options.watch { run.watch_for_changes(file) } else { run.once(file, stamp) };
    run.graph.clear();
    // A signal clears the graph, which causes other errors, so the signal is what gets reported.
    run.interrupt.check().and(outcome)
}

impl Options {
    fn read_file(&self) -> Outcome<GraphFile> {
        let mut options = self.state.file_options(&self.file).overwrite(self.jobs.overwrites());
        if !self.cells.is_empty() {
            let named = self
                .cells
                .iter()
                .chain(&self.print)
                .chain(&self.force)
                .chain(self.settings.accessors());
            options = named.fold(options, |options, accessor| options.only(accessor));
        }
        Ok(self.settings.read(&self.file, options)?)
    }

    /// This run's stamp. A run that watches, forces a job, or shares with Redis or peers has none,
    /// because it has work to do even if no file has changed.
    fn stamp(&self) -> Option<Stamp> {
        (!self.watch
            && self.force.is_empty()
            && !self.sharing.is_given()
            && self.token_file.is_none())
        .then_some(())?;
        Stamp::new(
            self.state.folder(&self.file),
            &self.file,
            (&self.settings, &self.print, &self.cells),
        )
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
        self.progress.wait(&self.graph, || file.hold_inputs());
        let (has_written, has_failed) = (std::cell::Cell::new(false), std::cell::Cell::new(false));
        let written = file.write_outputs(&self.graph, |notice| {
            has_written.set(true);
            // The first trouble is the run's error, which is shown last.
            if !matches!(notice, Notice::Trouble(_)) || has_failed.replace(true) {
                self.progress.notice(notice);
            }
        });
        let mut printed = Vec::new();
        let reported = self.report_results(&mut printed);
        written.map_err(Failure::from).and(reported)?;
        if let Some(stamp) = stamp.filter(|_| !has_written.get() && self.graph.stats().ran == 0) {
            self.save_stamp(stamp, &file, &printed);
        }
        // The process is about to end, and freeing a large file's items takes a noticeable time.
        std::mem::forget(file);
        Ok(())
    }

    /// Saves the stamp of a run that had nothing to do. A graph with a reactor gets none.
    fn save_stamp(&self, stamp: Stamp, file: &GraphFile, printed: &[Option<Value>]) -> Option<()> {
        self.graph.cells().iter().all(|cell| cell.role != Role::Reactor).then_some(())?;
        let stamp = stamp.with_files(file)?;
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
        let shared = Arc::clone(&mount);
        let stop = move || drop(lock(&shared).take());
        let stop_too = stop.clone();
        self.on_interrupt(move || {
            stop_too();
            let _ = wake.try_send(());
        });

        let mut printed = Vec::new();
        let mut outcome = self.check_accessors();
        while outcome.is_ok() {
            self.progress.wait(&self.graph, || ());
            let flush = lock(&mount).as_ref().map(Mount::flush);
            if let Some(wait) = flush {
                wait();
            }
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

    /// Checks the names in `--print` and `--force` before waiting for the jobs. The cells inside a macro do not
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
        let cells = LazyCell::new(|| self.graph.cells());
        for cell in &self.options.force {
            let outer = cell.split('/').next().unwrap_or(cell);
            self.graph.status(outer).map_err(|error| error.context("cannot force it"))?;
            let has_job = |it: &CellInfo| {
                it.name == outer && matches!(it.role, Role::Transformer | Role::Macro)
            };
            if !cells.iter().any(has_job) {
                return Err(Failure::new(
                    Code::Invalid,
                    format!("`{cell}` has no job to force; name a transformer or a macro"),
                ));
            }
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
        for cell in self.options.cells.iter().chain(&self.options.force) {
            // A named cell that has not been set is a failure too, and so is a name in a macro that
            // does not exist.
            if !matches!(self.graph.status(cell), Ok(Status::Ready(_))) {
                self.graph.get(cell)?;
            }
        }
        values.into_iter().try_for_each(|value| value.map(drop))?;
        written
    }
}
