//! The store on disk. `spec/graph-store.md` has its format.
//!
//! A file gets its name by a rename, so any number of processes can share the folder with no lock.
//! Nothing is synced: a file that a crash has cut short fails its checksum, and is computed again.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, Weak};
use std::time::SystemTime;

use ringport_common::sync::lock;
use ringport_ipc::host::ReservedStdio;
use ringport_wire::{Code, Error, Result};
use tempfile::NamedTempFile;

use super::outcome::MAX_OUTCOME;
use super::{StoredOutcome, WarnOnce};
use crate::data::{Buffer, Checksum};
use crate::disk::stream;
use crate::limits::STREAMED;

const FORMAT: &str = "ringport graph store ";
const VERSION: u32 = 1;

pub(super) const BUFFERS: &str = "buffers";
pub(super) const RESULTS: &str = "results";
pub(super) const RUNS: &str = "runs";
pub(super) const INCOMING: &str = "incoming";
/// Starts the name of a file that is being written.
pub(super) const UNFINISHED: &str = "unfinished-";

/// A state folder, which holds buffers by their checksums and outcomes by their keys.
pub(crate) struct Folder {
    pub(crate) root: PathBuf,
    pub(super) budget: u64,
    pub(super) needs_trim: AtomicBool,
    /// Buffers of jobs that are still running, each for as long as its job's claim lives.
    pub(super) claimed: Mutex<Vec<(Checksum, Weak<()>)>>,
    unwritable: WarnOnce,
}

impl Folder {
    pub(crate) fn open(root: &Path, budget: u64) -> Result<Self> {
        let failed = |cause| {
            Error::system(format_args!("open the state folder `{}`", root.display()), cause)
        };
        let root = std::path::absolute(root).map_err(failed)?;
        let folder = Self {
            root,
            budget,
            needs_trim: false.into(),
            claimed: Mutex::default(),
            unwritable: WarnOnce::default(),
        };
        let marker = folder.root.join("format");
        let text = match File::open(&marker) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Vec::new(),
            file => file.and_then(|file| stream::read(&file, 64, 1024)).map_err(failed)?,
        };
        let text = String::from_utf8_lossy(&text);
        let refusal = |code, why: String| {
            Err(Error::new(code, format!("the state folder `{}` {why}", folder.root.display())))
        };
        match text.strip_prefix(FORMAT).and_then(|version| version.trim_end().parse::<u32>().ok()) {
            Some(VERSION) => {}
            Some(version) => {
                let why = format!(
                    "has format {version}, and this release reads {VERSION}; upgrade ringport"
                );
                return refusal(Code::Version, why);
            }
            None if text.is_empty() => {
                fs::create_dir_all(folder.root.join(INCOMING)).map_err(failed)?;
                folder.note(
                    folder.write(&marker, &format!("{FORMAT}{VERSION}\n").into_bytes().into()),
                );
            }
            None => {
                return refusal(
                    Code::Invalid,
                    "has a file `format` that is not ringport's; choose another".into(),
                );
            }
        }
        Ok(folder)
    }

    /// How many bytes the folder has under `checksum`, if it has any.
    pub(crate) fn len_of(&self, checksum: &Checksum) -> Option<u64> {
        fs::metadata(self.path(BUFFERS, checksum)).ok().map(|file| file.len())
    }

    /// The bytes of `checksum`. A long file is mapped, and takes no memory until it is read.
    pub(crate) fn load(&self, checksum: &Checksum) -> Option<Buffer> {
        self.fetch(BUFFERS, checksum, |file| {
            let len = file.metadata()?.len();
            if len > STREAMED {
                let (found, _) = stream::hash(file, |_, _| Ok(()))?;
                return (found == *checksum).then(|| Buffer::map(file)).transpose();
            }
            let bytes = stream::read(file, len, STREAMED)?;
            Ok((Checksum::of(&bytes) == *checksum).then(|| bytes.into()))
        })
    }

    /// Writes the bytes of `checksum` into an empty file, and returns whether they were here.
    pub(super) fn copy(&self, checksum: &Checksum, to: &File) -> io::Result<bool> {
        let mut copied = Ok(false);
        self.fetch(BUFFERS, checksum, |file| {
            copied = stream::copy(file, to).map(|found| found.0 == *checksum);
            // An error may be that of the other file, so it does not count as damage.
            Ok((!matches!(copied, Ok(false))).then_some(()))
        });
        if copied? { Ok(true) } else { to.set_len(0).map(|()| false) }
    }

    pub(crate) fn recall(&self, key: &Checksum) -> Option<StoredOutcome> {
        const USUAL_LEN: u64 = 512;
        self.fetch(RESULTS, key, |file| {
            Ok(StoredOutcome::decode(key, &stream::read(file, USUAL_LEN, MAX_OUTCOME as u64)?))
        })
    }

    /// Stores `bytes` unless the folder has them, and returns whether it has them afterwards.
    pub(crate) fn save(&self, checksum: &Checksum, bytes: &Buffer) -> bool {
        self.len_of(checksum) == Some(bytes.len() as u64) || self.put(BUFFERS, checksum, bytes)
    }

    pub(crate) fn save_outcome(&self, key: &Checksum, outcome: &StoredOutcome) -> bool {
        self.put(RESULTS, key, &outcome.encode(key).into())
    }

    /// Stores what the job of the cell `name` runs on now, and returns what it last ran on.
    pub(crate) fn replace_last_run(&self, name: &Checksum, bytes: &[u8]) -> Option<Vec<u8>> {
        let last = fs::read(self.path(RUNS, name)).ok();
        if last.as_deref() != Some(bytes) {
            self.put(RUNS, name, &bytes.into());
        }
        last
    }

    /// Stores the file at `path`, by moving it if that is allowed and possible. Returns its checksum,
    /// and the file as it is stored. No trim removes it while `claim` lives.
    pub(crate) fn adopt(
        &self,
        path: &Path,
        is_movable: bool,
        claim: &Arc<()>,
    ) -> Option<(Checksum, File)> {
        let file = stream::open(path).ok()?;
        let place = |(checksum, len): (Checksum, u64), from: &Path| {
            let mut claimed = lock(&self.claimed);
            if claimed.len() == claimed.capacity() {
                claimed.retain(|it| it.1.strong_count() > 0);
            }
            claimed.push((checksum, Arc::downgrade(claim)));
            drop(claimed);
            self.note_write(&checksum, len);
            rename(from, &self.path(BUFFERS, &checksum)).map(|()| checksum)
        };
        let moved = || -> io::Result<Option<Checksum>> {
            let metadata = file.metadata()?;
            if !is_movable || metadata.dev() != fs::metadata(&self.root)?.dev() {
                return Ok(None);
            }
            file.set_permissions(Permissions::from_mode(metadata.mode() & 0o666))?;
            // A trim goes by this time, and a script may have kept an old one.
            file.set_modified(SystemTime::now())?;
            place(stream::hash(&file, |_, _| Ok(()))?, path).map(Some)
        };
        if let Ok(Some(checksum)) = moved() {
            return Some((checksum, file));
        }
        let copied = self.unfinished().and_then(|mut new| {
            let checksum = place(stream::copy(&stream::open(path)?, new.as_file())?, new.path())?;
            new.disable_cleanup(true);
            Ok((checksum, new.into_file()))
        });
        copied.map_err(|cause| self.note(Err(cause))).ok()
    }

    fn path(&self, part: &str, name: &Checksum) -> PathBuf {
        let hex = name.to_hex();
        let mut path =
            PathBuf::with_capacity(self.root.as_os_str().len() + part.len() + hex.len() + 5);
        path.extend([self.root.as_path(), part.as_ref(), hex[..2].as_ref(), hex[..].as_ref()]);
        path
    }

    /// Opens a file and has `check` read it. A file that fails the check is removed.
    fn fetch<T>(
        &self,
        part: &str,
        name: &Checksum,
        check: impl FnOnce(&File) -> io::Result<Option<T>>,
    ) -> Option<T> {
        let file = self.path(part, name);
        match File::open(&file).and_then(|file| check(&file)) {
            Ok(Some(checked)) => return Some(checked),
            Ok(None) => {
                tracing::warn!(?file, "a file in the store is damaged, and is dropped");
                let _ = fs::remove_file(&file);
            }
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
            Err(cause) => tracing::warn!(?file, %cause, "cannot read from the store"),
        }
        None
    }

    fn put(&self, part: &str, name: &Checksum, bytes: &Buffer) -> bool {
        self.note_write(name, bytes.len() as u64);
        self.note(self.write(&self.path(part, name), bytes))
    }

    /// Warns of the first write that fails, and returns whether this one worked.
    fn note(&self, written: io::Result<()>) -> bool {
        if let Err(cause) = &written
            && self.unwritable.is_first()
        {
            tracing::warn!(folder = ?self.root, %cause, "cannot write to the store; results stay in memory only");
        }
        written.is_ok()
    }

    fn write(&self, path: &Path, bytes: &Buffer) -> io::Result<()> {
        let mut file = self.unfinished()?;
        stream::write(bytes, file.as_file())?;
        rename(file.path(), path).map(|()| file.disable_cleanup(true))
    }

    fn unfinished(&self) -> io::Result<NamedTempFile> {
        let incoming = self.root.join(INCOMING);
        let mut builder = tempfile::Builder::new();
        builder.prefix(UNFINISHED).permissions(Permissions::from_mode(0o666));
        let create = || ReservedStdio::during(|| builder.tempfile_in(&incoming));
        create().or_else(|_| fs::create_dir_all(&incoming).and_then(|()| create()))
    }
}

/// Renames a file, and makes the folder that it goes to if need be.
fn rename(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to).or_else(|_| {
        to.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::rename(from, to))
    })
}
