//! Keeping a graph and its files in step.

use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::{fmt, thread};

use ringport_ipc::host::{ThreadSettings, spawn_background};
use ringport_wire::{Error, Result};

use super::GraphFile;
use super::changes::ChangeCollector;
use super::following::MountThread;
use crate::handle::Graph;

/// Makes a graph that of a file, and keeps it so until this is dropped.
///
/// - A saved input file sets its cell, and a saved graph file replaces the plan. Other cells keep
///   what they were set to. After a mistake in either, the last good graph goes on.
/// - A cell with an `output` is written whenever it is ready, each file all at once, and not over
///   what somebody else has written. The graph's folder remembers that for later runs.
/// - While nothing changes, nothing runs.
///
/// ```
/// use ringport_graph::{Graph, GraphFile, Mount};
///
/// # let folder = tempfile::tempdir()?;
/// # let (path, input) = (folder.path().join("graph.toml"), folder.path().join("name.txt"));
/// std::fs::write(&path, r#"cells.name.file = "name.txt""#)?;
/// std::fs::write(&input, "old")?;
/// let graph = Graph::new();
/// let _mount = Mount::start(&graph, GraphFile::read(&path)?)?;
/// let mut name = graph.watch("name")?;
/// assert_eq!(name.next_value()?.as_str()?, "old");
///
/// let saved = input.with_extension("new");
/// std::fs::write(&saved, "new")?;
/// std::fs::rename(&saved, &input)?;
/// assert_eq!(name.next_value_timeout(std::time::Duration::from_secs(60))?.as_str()?, "new");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Mount {
    collector: Arc<ChangeCollector>,
    thread: Option<JoinHandle<()>>,
}

/// What a [`Mount`] has done. A path below the graph file's folder is relative to that.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Notice<'a> {
    /// The graph has taken a change to a file.
    #[non_exhaustive]
    Read {
        /// The graph file, or an input.
        path: &'a Path,
    },
    /// An output has changed on disk.
    #[non_exhaustive]
    Wrote {
        /// The cell that it holds.
        cell: &'a str,
        /// The file or folder.
        path: &'a Path,
    },
    /// A file could not be taken, or was not written. Everything else goes on.
    Trouble(&'a Error),
}

impl Mount {
    /// Gives `graph` the plan of `file`, as [`Graph::replace`] does, and starts to follow its files.
    /// Notices are logged through `tracing`.
    pub fn start(graph: &Graph, file: GraphFile) -> Result<Self> {
        Self::start_with(graph, file, |notice| match notice {
            Notice::Trouble(_) => tracing::warn!("{notice}"),
            _ => tracing::info!("{notice}"),
        })
    }

    /// The same, but notices go to `observer`, on the mount's own thread.
    pub fn start_with(
        graph: &Graph,
        file: GraphFile,
        observer: impl Fn(Notice<'_>) + Send + 'static,
    ) -> Result<Self> {
        let (collector, settings) = (Arc::default(), ThreadSettings::inherited());
        let observer = move |notice: Notice<'_>| {
            let _mask = settings.unblock_signals();
            observer(notice);
        };
        let mount_thread =
            MountThread::new(graph.clone(), file, Arc::clone(&collector), Box::new(observer))?;
        let thread = spawn_background("ringport-mount", || mount_thread.run())?;
        Ok(Self { collector, thread: Some(thread) })
    }

    /// Gives a function that waits until each output that is ready now has been written, or until
    /// the mount is dropped.
    #[doc(hidden)]
    pub fn flush(&self) -> impl FnOnce() + use<> {
        let done = self.collector.flush();
        move || _ = done.recv()
    }
}

/// Waits for a write that is under way. The graph keeps its cells.
impl Drop for Mount {
    fn drop(&mut self) {
        self.collector.close();
        let is_other = |it: &JoinHandle<()>| it.thread().id() != thread::current().id();
        let _ = self.thread.take().filter(is_other).map(JoinHandle::join);
    }
}

impl fmt::Debug for Mount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mount").finish_non_exhaustive()
    }
}

/// On one line, and safe for a terminal.
impl fmt::Display for Notice<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = match self {
            Self::Read { path } => format!("read `{}`", path.display()),
            Self::Wrote { path, .. } => format!("wrote `{}`", path.display()),
            Self::Trouble(error) => error.message().into(),
        };
        ringport_common::text::printable(&line).fmt(f)
    }
}
