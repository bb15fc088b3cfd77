//! The store on disk. `spec/graph-store.md` has its format.
//!
//! A file gets its name by a rename, so any number of processes can share the folder with no lock.
//! Nothing is synced: a file that a crash has cut short fails its checksum, and is computed again.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;

use ringport_ipc::host::{ReservedStdio, within_file_size_limit};
use ringport_wire::{Code, Error, Result};

use super::outcome::MAX_OUTCOME;
use super::{StoredOutcome, WarnOnce};
use crate::data::{Buffer, Checksum};
use crate::limits::MAX_VALUE;

const FORMAT: &str = "ringport graph store ";
const VERSION: u32 = 1;

pub(super) const BUFFERS: &str = "buffers";
pub(super) const RESULTS: &str = "results";
pub(super) const INCOMING: &str = "incoming";
/// Starts the name of a file that is being written.
pub(super) const UNFINISHED: &str = "unfinished-";

/// A state folder, which holds buffers by their checksums and outcomes by their keys.
pub(crate) struct Folder {
    pub(crate) root: PathBuf,
    pub(super) budget: u64,
    pub(super) needs_trim: AtomicBool,
    unwritable: WarnOnce,
}

impl Folder {
    pub(crate) fn open(root: &Path, budget: u64) -> Result<Self> {
        let failed = |cause| {
            Error::system(format_args!("open the state folder `{}`", root.display()), cause)
        };
        let root = std::path::absolute(root).map_err(failed)?;
        let folder =
            Self { root, budget, needs_trim: false.into(), unwritable: WarnOnce::default() };
        let marker = folder.root.join("format");
        let text = read(&marker, 1024).map_err(failed)?.unwrap_or_default();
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
                folder.note(folder.write(&marker, format!("{FORMAT}{VERSION}\n").as_bytes()));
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

    pub(crate) fn has(&self, checksum: &Checksum) -> bool {
        self.path(BUFFERS, checksum).exists()
    }

    pub(crate) fn load(&self, checksum: &Checksum) -> Option<Buffer> {
        self.fetch(BUFFERS, checksum, MAX_VALUE, |bytes| {
            (Checksum::of(&bytes) == *checksum).then(|| bytes.into())
        })
    }

    pub(super) fn recall(&self, key: &Checksum) -> Option<StoredOutcome> {
        self.fetch(RESULTS, key, MAX_OUTCOME, |bytes| StoredOutcome::decode(key, &bytes))
    }

    /// Stores `bytes` unless the folder has them, and returns whether it has them afterwards.
    pub(crate) fn save(&self, checksum: &Checksum, bytes: &[u8]) -> bool {
        let is_there = |file: fs::Metadata| file.len() == bytes.len() as u64;
        fs::metadata(self.path(BUFFERS, checksum)).is_ok_and(is_there)
            || self.put(BUFFERS, checksum, bytes)
    }

    pub(super) fn save_outcome(&self, key: &Checksum, outcome: &StoredOutcome) -> bool {
        self.put(RESULTS, key, &outcome.encode(key))
    }

    fn path(&self, part: &str, name: &Checksum) -> PathBuf {
        self.root.join(format!("{part}/{name:.2}/{name}"))
    }

    /// Reads a file and has `check` decode it. A file that fails the check is removed.
    fn fetch<T>(
        &self,
        part: &str,
        name: &Checksum,
        limit: usize,
        check: impl FnOnce(Vec<u8>) -> Option<T>,
    ) -> Option<T> {
        let file = self.path(part, name);
        let read = read(&file, limit)
            .inspect_err(|cause| tracing::warn!(?file, %cause, "cannot read from the store"));
        let checked = check(read.ok()??);
        if checked.is_none() {
            tracing::warn!(?file, "a file in the store is damaged, and is dropped");
            let _ = fs::remove_file(&file);
        }
        checked
    }

    fn put(&self, part: &str, name: &Checksum, bytes: &[u8]) -> bool {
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

    fn write(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let incoming = self.root.join(INCOMING);
        let mut builder = tempfile::Builder::new();
        builder.prefix(UNFINISHED).permissions(Permissions::from_mode(0o666));
        let create = || ReservedStdio::during(|| builder.tempfile_in(&incoming));
        let mut file =
            create().or_else(|_| fs::create_dir_all(&incoming).and_then(|()| create()))?;
        within_file_size_limit(|| file.write_all(bytes))?;
        if let Err(refused) = file.persist(path) {
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            refused.file.persist(path)?;
        }
        Ok(())
    }
}

/// Up to `limit` bytes of the file, if there is one.
fn read(path: &Path, limit: usize) -> io::Result<Option<Vec<u8>>> {
    let file = match File::open(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    let mut bytes = Vec::with_capacity(file.metadata()?.len().min(limit as u64) as usize + 1);
    file.take(limit as u64).read_to_end(&mut bytes)?;
    Ok(Some(bytes))
}
