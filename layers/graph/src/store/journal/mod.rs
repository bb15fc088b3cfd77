//! What cells were set to, kept through a crash. `spec/graph-store.md` has its format.
//!
//! Unlike the rest of the store this is no cache: nothing could compute it again. So it holds its
//! own copy of the bytes, is synced before an edit is acknowledged, and is never trimmed. It is a
//! log, which is written afresh when most of it has been overwritten.

mod format;

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};

use ringport_ipc::host::{ReservedStdio, within_file_size_limit};
use ringport_wire::{Code, Error, Result};
use serde::{Deserialize, Serialize};

use self::format::{parse, write_frame};
use crate::data::{Buffer, ByChecksum, Content, Load, Manifest, Type, Value};

/// Bytes that the file may grow by, beyond doubling, before it is written afresh.
const SLACK: u64 = 4 << 20;

/// What a cell was set to, which holds for as long as it is defined as it was then.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct JournalEntry {
    pub(crate) kind: Type,
    /// The first value that the cell's definition gave it at that time.
    pub(crate) first: Option<Content>,
    /// What the cell was set to, or `None` if it was unset.
    pub(crate) content: Option<Content>,
    pub(crate) written_back: WrittenBack,
}

/// The last two values that were written back to the file that a cell is read from. The newer may
/// not have got there. If the file holds either at the next start, no user has edited it.
type WrittenBack = [Option<Content>; 2];

/// One edit, as it is written to the journal. A cell whose entry is `None` is forgotten.
#[derive(Default)]
pub(crate) struct JournalFrame {
    cells: Vec<(String, Option<JournalEntry>)>,
    buffers: ByChecksum<Buffer>,
}

/// An open journal, with what it holds in memory.
pub(crate) struct Journal {
    path: PathBuf,
    file: File,
    /// Holds the lock. It is a separate file because compaction replaces the journal's own.
    _lock: File,
    /// Where the last whole frame ends.
    len: u64,
    /// The length at which the journal is written afresh.
    limit: u64,
    entries: BTreeMap<String, JournalEntry>,
    /// What has been written back since the journal was opened, also for cells that have no entry
    /// yet.
    written_back: BTreeMap<String, WrittenBack>,
    buffers: ByChecksum<Buffer>,
}

impl Journal {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let failed =
            |cause| Error::system(format_args!("open the journal `{}`", path.display()), cause);
        let refusal =
            |code, why: &str| Error::new(code, format!("the journal `{}` {why}", path.display()));
        let path = std::path::absolute(path).map_err(failed)?;
        path.parent().map_or(Ok(()), fs::create_dir_all).map_err(failed)?;
        let _reserved = ReservedStdio::hold();
        let guard = File::create(beside(&path, ".lock")).map_err(failed)?;
        guard.try_lock().map_err(|cause| match cause {
            TryLockError::WouldBlock => refusal(
                Code::Busy,
                "is in use by another process; stop that, or keep this graph's state elsewhere",
            ),
            TryLockError::Error(cause) => failed(cause),
        })?;
        if !path.try_exists().map_err(failed)? {
            replace(&path, &JournalFrame::default()).map_err(failed)?;
            // The folders on the way may be new too. One that cannot be opened was not made here.
            for folder in path.ancestors().skip(2) {
                let _ = File::open(folder).and_then(|folder| folder.sync_all());
            }
        }
        let bytes = fs::read(&path).map_err(failed)?;
        let (frames, len) = parse(&bytes).map_err(|(code, why)| refusal(code, &why))?;
        let file = File::options().write(true).open(&path).map_err(failed)?;
        if len < bytes.len() as u64 {
            let why = "the journal's last edit is not whole, as after a crash, and is dropped";
            tracing::warn!(journal = ?path, offset = len, "{why}");
            file.set_len(len).map_err(failed)?;
        }
        let (entries, written_back, buffers) = Default::default();
        let mut journal = Self {
            path: path.clone(),
            file,
            _lock: guard,
            len,
            limit: 0,
            entries,
            written_back,
            buffers,
        };
        frames.into_iter().for_each(|frame| journal.absorb(frame));
        journal.limit =
            2 * journal.snapshot().buffers.values().map(|it| it.len() as u64).sum::<u64>() + SLACK;
        Ok(journal)
    }

    pub(crate) fn cells(&self) -> impl Iterator<Item = (&str, JournalEntry)> {
        self.entries.iter().map(|(cell, entry)| (cell.as_str(), *entry))
    }

    /// The value of `content` with its members, from the journal's own copy of the bytes.
    pub(crate) fn value(&self, content: Content) -> Option<Value> {
        let find = |content: Content| {
            Some(Value::known(content.into(), self.buffers.get(&content.checksum)?.clone()))
        };
        let value = find(content)?;
        let members = Manifest::of(&value).unwrap_or_default().into_iter();
        Some(value.carrying(members.filter_map(|member| find(member.1.into()))))
    }

    /// Adds a cell to `frame`, with those of its bytes that are not here yet.
    pub(crate) fn add(
        &self,
        frame: &mut JournalFrame,
        cell: &str,
        entry: JournalEntry,
        load: Load<'_>,
    ) -> Result<()> {
        frame.cells.push((cell.into(), Some(entry)));
        let Some(content) = entry.content else { return Ok(()) };
        let value = load(content.into())?;
        let members =
            if content.kind == Type::Deep { Manifest::of(&value)? } else { Manifest::default() };
        for part in members.into_iter().map(|member| member.1).chain([content.into()]) {
            if !self.buffers.contains_key(&part.checksum) {
                let buffer = load(part)?.buffer().clone();
                Value::check_len(buffer.len() as u64)?;
                frame.buffers.insert(part.checksum, buffer);
            }
        }
        Ok(())
    }

    /// Writes `frame`, and then has `apply` make the edit. The frame is taken back if `apply` fails
    /// or returns `None`.
    ///
    /// So an edit that does not fit on the disk is not made, and one that anybody has seen
    /// survives the death of this process. It survives that of the machine once this returns.
    pub(crate) fn append<T>(
        &mut self,
        frame: JournalFrame,
        apply: impl FnOnce() -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let failed = |cause| {
            Error::system(format_args!("write the journal `{}`", self.path.display()), cause)
        };
        let write = || {
            self.file.set_len(self.len)?;
            (&self.file).seek(io::SeekFrom::Start(self.len))?;
            write_frame(&self.file, &frame)
        };
        let (len, applied) = match within_file_size_limit(write)
            .map_err(failed)
            .and_then(|len| Ok((len, apply()?)))
        {
            Ok((len, Some(applied))) => (len, applied),
            unmade => {
                let taken_back = self.file.set_len(self.len).and_then(|()| self.file.sync_data());
                return unmade.and(taken_back.map_err(failed)).map(|()| None);
            }
        };
        let synced = self.file.sync_data().map_err(failed);
        self.len += len;
        self.absorb(frame);
        // After a failed sync, nothing is known of what the old file holds.
        if (self.len > self.limit || synced.is_err()) && self.compact() {
            return Ok(Some(applied));
        }
        synced
            .map(|()| Some(applied))
            .map_err(|error| error.context("the edit is made, but may not last"))
    }

    pub(crate) fn entry(&self, cell: &str) -> Option<JournalEntry> {
        self.entries.get(cell).copied()
    }

    pub(crate) fn written_back(&self, cell: &str) -> WrittenBack {
        self.written_back.get(cell).copied().unwrap_or_default()
    }

    /// Notes that `content` is about to be written to the file that `cell` is read from.
    pub(crate) fn note_write_back(&mut self, cell: &str, content: Content) -> Result<()> {
        let [_, last] = self.written_back(cell);
        if last == Some(content) {
            return Ok(());
        }
        let written_back = [last, Some(content)];
        if let Some(entry) = self.entry(cell) {
            let cells = vec![(cell.into(), Some(JournalEntry { written_back, ..entry }))];
            self.append(JournalFrame { cells, ..JournalFrame::default() }, || Ok(Some(())))?;
        }
        self.written_back.insert(cell.into(), written_back);
        Ok(())
    }

    /// Keeps the entry of `cell` valid under a definition whose first value is `first`.
    pub(crate) fn rebase(&mut self, cell: &str, first: Option<Content>) {
        if let Some(entry) = self.entries.get_mut(cell) {
            entry.first = first;
        }
    }

    /// Drops the entries of these cells. If the disk is full, the file follows with the next edit.
    pub(crate) fn forget(&mut self, mut cells: Vec<String>) {
        cells.iter().for_each(|cell| _ = self.written_back.remove(cell));
        cells.retain(|cell| self.entries.remove(cell).is_some());
        let cells: Vec<_> = cells.into_iter().map(|cell| (cell, None)).collect();
        if !cells.is_empty()
            && let Err(error) =
                self.append(JournalFrame { cells, ..JournalFrame::default() }, || Ok(Some(())))
        {
            tracing::warn!(%error, "cannot note that some cells have new first values");
            self.limit = 0;
        }
    }

    fn absorb(&mut self, frame: JournalFrame) {
        self.buffers.extend(frame.buffers);
        for (cell, entry) in frame.cells {
            match entry {
                Some(entry) => self.entries.insert(cell, entry),
                None => self.entries.remove(&cell),
            };
        }
    }

    /// Every current entry and its bytes, as one frame.
    fn snapshot(&self) -> JournalFrame {
        let values: Vec<_> =
            self.entries.values().filter_map(|entry| self.value(entry.content?)).collect();
        let buffers = values
            .iter()
            .flat_map(Value::buffers)
            .map(|(checksum, buffer)| (*checksum, buffer.clone()));
        JournalFrame {
            cells: self.cells().map(|(cell, entry)| (cell.into(), Some(entry))).collect(),
            buffers: buffers.collect(),
        }
    }

    /// Writes the journal afresh as one frame, and returns whether that worked.
    fn compact(&mut self) -> bool {
        let snapshot = self.snapshot();
        let replaced = replace(&self.path, &snapshot)
            .map(|(file, len)| (self.file, self.len, self.buffers) = (file, len, snapshot.buffers))
            .inspect_err(
                |cause| tracing::warn!(journal = ?self.path, %cause, "cannot shorten the journal"),
            );
        self.limit = 2 * self.len + SLACK;
        replaced.is_ok()
    }
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Puts a journal of one frame at `path`, atomically, and returns it with its length.
fn replace(path: &Path, frame: &JournalFrame) -> io::Result<(File, u64)> {
    let (new, first_line) = (beside(path, ".new"), format::first_line());
    let _reserved = ReservedStdio::hold();
    let folder = File::open(path.parent().unwrap_or(path))?;
    let write = || {
        let mut file = File::create(&new)?;
        file.write_all(first_line.as_bytes())?;
        let len = write_frame(&file, frame)?;
        file.sync_all()?;
        fs::rename(&new, path).map(|()| (file, first_line.len() as u64 + len))
    };
    let replaced = within_file_size_limit(write).inspect_err(|_| _ = fs::remove_file(&new))?;
    // The new file is the journal from here on, whatever this says.
    if let Err(cause) = folder.sync_all() {
        tracing::warn!(journal = ?path, %cause, "cannot sync the journal's folder");
    }
    Ok(replaced)
}
