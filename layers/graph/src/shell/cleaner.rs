//! A process that ends the jobs and removes their folders if this one dies.
//!
//! It is `cleaner.sh`, asleep in a read of a pipe that only this process can write to. The jobs are
//! in a table in a file with no name, which it reads when the pipe ends. So a job costs it nothing.

use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, Child, Command, Stdio};
use std::sync::{Arc, Mutex, Weak};

use ringport_common::sync::lock;
use ringport_ipc::host::{ReservedStdio, within_file_size_limit};
use rustix::fs::{MemfdFlags, memfd_create};
use slab::Slab;

use super::DEFAULTS;
use super::process::{bash, spawn};

/// Bytes at the start of a row for the job's process group, which is `-` in a free row.
const GROUP: usize = 12;
/// Bytes in a row: the group, spaces, the folder and a NUL. Any path fits.
const ROW: usize = GROUP + 4096 + 4;

/// Keeps the cleaner running between jobs. All the graphs of a process share one.
#[derive(Clone)]
pub(crate) struct Cleaner(Arc<Mutex<Shared>>);

struct Shared {
    /// The process that it belongs to. A forked child needs a cleaner of its own.
    owner: u32,
    /// These start with the first job.
    table: Option<Arc<File>>,
    child: Option<Child>,
    rows: Slab<()>,
    has_warned: bool,
}

impl Default for Cleaner {
    fn default() -> Self {
        static CURRENT: Mutex<Weak<Mutex<Shared>>> = Mutex::new(Weak::new());
        static OWNER: Mutex<u32> = Mutex::new(0);
        let (mut current, owner) = (lock(&CURRENT), process::id());
        let is_forked = std::mem::replace(&mut *lock(&OWNER), owner) != owner;
        Self(current.upgrade().filter(|_| !is_forked).unwrap_or_else(|| {
            let shared =
                Shared { owner, table: None, child: None, rows: Slab::new(), has_warned: false };
            let shared = Arc::new(Mutex::new(shared));
            *current = Arc::downgrade(&shared);
            shared
        }))
    }
}

impl Cleaner {
    /// Ends the cleaner unless some job has a row, so that it does not outlive this process as an
    /// orphan. The next job starts another.
    pub(crate) fn stop_if_idle(&self) {
        let mut shared = lock(&self.0);
        if shared.rows.is_empty() {
            shared.stop();
        }
    }
}

impl Shared {
    /// Starts the cleaner unless it is running, and returns its table.
    fn start(&mut self) -> io::Result<Arc<File>> {
        let table = match &self.table {
            Some(table) => table,
            None => {
                let table =
                    ReservedStdio::during(|| memfd_create("ringport-jobs", MemfdFlags::CLOEXEC))?;
                self.table.insert(Arc::new(table.into()))
            }
        };
        if !self.child.as_mut().is_some_and(is_running) {
            let (mut command, _reserved) = (Command::new(bash()), ReservedStdio::hold());
            command.args(["--norc", "-c", include_str!("cleaner.sh")]).env_clear().envs(DEFAULTS);
            command.stdin(Stdio::piped()).stdout(table.try_clone()?).stderr(Stdio::null());
            self.child = Some(spawn(command.current_dir("/").process_group(0))?);
        }
        Ok(Arc::clone(table))
    }

    fn stop(&mut self) {
        if let Some(mut child) = self.child.take().filter(|_| self.owner == process::id())
            && is_running(&mut child)
        {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

fn is_running(child: &mut Child) -> bool {
    matches!(child.try_wait(), Ok(None))
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.stop();
    }
}

/// One job's row in the cleaner's table.
pub(super) struct CleanerEntry {
    cleaner: Cleaner,
    /// `None` if the cleaner could not be started.
    table: Option<Arc<File>>,
    row: usize,
}

impl CleanerEntry {
    pub(super) fn new() -> Self {
        let cleaner = Cleaner::default();
        let mut shared = lock(&cleaner.0);
        let (table, row) = (shared.start(), shared.rows.insert(()));
        if let Err(cause) = &table
            && !std::mem::replace(&mut shared.has_warned, true)
        {
            tracing::warn!(%cause, "cannot start the process that ends the jobs if this one is killed");
        }
        drop(shared);
        Self { cleaner, table: table.ok(), row }
    }

    pub(super) fn set_folder(&self, folder: &Path) {
        let (mut row, folder) = ([b' '; ROW], folder.as_os_str().as_bytes());
        if let Some(start) = (ROW - 1).checked_sub(folder.len()).filter(|&start| start > GROUP) {
            (row[0], row[ROW - 1]) = (b'0', 0);
            row[start..ROW - 1].copy_from_slice(folder);
            self.write(&row);
        }
    }

    /// Notes the job's process group, or 0 while it has none.
    pub(super) fn set_group(&self, group: u32) {
        self.write(format!("{group:<GROUP$}").as_bytes());
    }

    fn write(&self, bytes: &[u8]) {
        if let Some(table) = &self.table {
            let _ = within_file_size_limit(|| table.write_all_at(bytes, (self.row * ROW) as u64));
        }
    }
}

impl Drop for CleanerEntry {
    fn drop(&mut self) {
        self.write(format!("{:<GROUP$}", "-").as_bytes());
        lock(&self.cleaner.0).rows.remove(self.row);
    }
}
