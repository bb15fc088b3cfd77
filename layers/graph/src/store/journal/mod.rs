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
pub(crate) struct Setting {
    pub(crate) kind: Type,
    pub(crate) first: Option<Content>,
    pub(crate) content: Option<Content>,
    pub(crate) echoes: Echoes,
}

/// The last two values of a cell that went to the file that it is read from, of which the newer may
/// not have got there. As a first value, neither is a user's edit.
type Echoes = [Option<Content>; 2];

/// One edit. A cell with no setting is forgotten.
#[derive(Default)]
pub(crate) struct Frame {
    cells: Vec<(String, Option<Setting>)>,
    buffers: ByChecksum<Buffer>,
}

pub(crate) struct Journal {
    path: PathBuf,
    file: File,
    /// Locked. It is a file of its own because the journal's is replaced.
    _lock: File,
    /// Where the last whole frame ends.
    len: u64,
    /// The length at which to write it afresh.
    limit: u64,
    settings: BTreeMap<String, Setting>,
    /// Those of this run, also of cells with no setting yet.
    echoes: BTreeMap<String, Echoes>,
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
            TryLockError::WouldBlock => {
                refusal(Code::Busy, "is in use by another process; stop that, or use another")
            }
            TryLockError::Error(cause) => failed(cause),
        })?;
        if !path.try_exists().map_err(failed)? {
            replace(&path, &Frame::default()).map_err(failed)?;
            // The folders on the way may be new too. One that cannot be opened is not.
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
        let (settings, echoes, buffers) = Default::default();
        let mut journal = Self {
            path: path.clone(),
            file,
            _lock: guard,
            len,
            limit: 0,
            settings,
            echoes,
            buffers,
        };
        frames.into_iter().for_each(|frame| journal.absorb(frame));
        journal.limit =
            2 * journal.snapshot().buffers.values().map(|it| it.len() as u64).sum::<u64>() + SLACK;
        Ok(journal)
    }

    pub(crate) fn cells(&self) -> impl Iterator<Item = (&str, Setting)> {
        self.settings.iter().map(|(cell, setting)| (cell.as_str(), *setting))
    }

    /// The value of a setting, with its members.
    pub(crate) fn value(&self, content: Content) -> Option<Value> {
        let find = |content: Content| {
            Some(Value::known(content, self.buffers.get(&content.checksum)?.clone()))
        };
        let value = find(content)?;
        let members = Manifest::of(&value).unwrap_or_default().into_iter();
        Some(value.carrying(members.filter_map(|member| find(member.1))))
    }

    /// Adds a cell to `frame`, with those of its bytes that are not here yet.
    pub(crate) fn add(
        &self,
        frame: &mut Frame,
        cell: &str,
        setting: Setting,
        load: Load<'_>,
    ) -> Result<()> {
        frame.cells.push((cell.into(), Some(setting)));
        let Some(content) = setting.content else { return Ok(()) };
        let value = load(content)?;
        let members =
            if content.kind == Type::Deep { Manifest::of(&value)? } else { Manifest::default() };
        for part in members.into_iter().map(|member| member.1).chain([content]) {
            if !self.buffers.contains_key(&part.checksum) {
                frame.buffers.insert(part.checksum, load(part)?.buffer().clone());
            }
        }
        Ok(())
    }

    /// Writes `frame`, and then has `apply` make the edit. It is taken back if that gives nothing.
    ///
    /// So an edit that does not fit on the disk is not made, and one that anybody has seen
    /// survives the death of this process. It survives that of the machine once this returns.
    pub(crate) fn append<T>(
        &mut self,
        frame: Frame,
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

    pub(crate) fn setting(&self, cell: &str) -> Option<Setting> {
        self.settings.get(cell).copied()
    }

    pub(crate) fn echoes(&self, cell: &str) -> Echoes {
        self.echoes.get(cell).copied().unwrap_or_default()
    }

    /// Notes that `content` is about to be written to the file that `cell` is read from.
    pub(crate) fn echo(&mut self, cell: &str, content: Content) -> Result<()> {
        let [_, last] = self.echoes(cell);
        if last == Some(content) {
            return Ok(());
        }
        let echoes = [last, Some(content)];
        if let Some(setting) = self.setting(cell) {
            let cells = vec![(cell.into(), Some(Setting { echoes, ..setting }))];
            self.append(Frame { cells, ..Frame::default() }, || Ok(Some(())))?;
        }
        self.echoes.insert(cell.into(), echoes);
        Ok(())
    }

    /// Has the setting of `cell` hold for this first value from now on.
    pub(crate) fn rebase(&mut self, cell: &str, first: Option<Content>) {
        self.settings.get_mut(cell).into_iter().for_each(|setting| setting.first = first);
    }

    /// Drops the settings of these cells. If the disk is full, the file follows with the next edit.
    pub(crate) fn forget(&mut self, mut cells: Vec<String>) {
        cells.iter().for_each(|cell| _ = self.echoes.remove(cell));
        cells.retain(|cell| self.settings.remove(cell).is_some());
        let cells: Vec<_> = cells.into_iter().map(|cell| (cell, None)).collect();
        if !cells.is_empty()
            && let Err(error) = self.append(Frame { cells, ..Frame::default() }, || Ok(Some(())))
        {
            tracing::warn!(%error, "cannot note that some cells have new first values");
            self.limit = 0;
        }
    }

    fn absorb(&mut self, frame: Frame) {
        self.buffers.extend(frame.buffers);
        for (cell, setting) in frame.cells {
            match setting {
                Some(setting) => self.settings.insert(cell, setting),
                None => self.settings.remove(&cell),
            };
        }
    }

    /// All that still holds, as one frame.
    fn snapshot(&self) -> Frame {
        let values: Vec<_> =
            self.settings.values().filter_map(|setting| self.value(setting.content?)).collect();
        let buffers = values
            .iter()
            .flat_map(Value::buffers)
            .map(|(checksum, buffer)| (*checksum, buffer.clone()));
        Frame {
            cells: self.cells().map(|(cell, setting)| (cell.into(), Some(setting))).collect(),
            buffers: buffers.collect(),
        }
    }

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
fn replace(path: &Path, frame: &Frame) -> io::Result<(File, u64)> {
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
