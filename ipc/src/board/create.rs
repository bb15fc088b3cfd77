//! Creating a board, and removing those of dead servers.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::{Arc, Mutex};

use ringport_common::text::truncate;
use ringport_wire::address::Entry;
use ringport_wire::{Error, Result};
use shared_memory::{ShmemConf, ShmemError};

use super::{
    Board, FIRST_SESSION_ROW, FOLDER, FORMAT, PREFIX, ROW_BYTES, boards, key, now_ms, word,
};
use crate::fork::Private;
use crate::host::{ReservedStdio, within_file_size_limit};

/// Tries at creating a board. One that is not locked yet looks dead, so a server that starts at the
/// same instant may remove it. Its creator notices that, and tries again.
const TRIES: usize = 8;

impl Board {
    /// A board for a server that listens on `entries` and has up to `sessions` sessions.
    pub fn create(entries: &[&Entry], sessions: usize, is_shared: bool) -> Result<Arc<Self>> {
        for (path, _locked, is_alive) in boards() {
            if !is_alive {
                let _ = fs::remove_file(path);
            }
        }
        let mut tries =
            (0..TRIES).map(|_| Self::try_create(entries, FIRST_SESSION_ROW + sessions, is_shared));
        let created =
            tries.find(|tried| !tried.as_ref().is_err_and(|e| e.kind() == io::ErrorKind::NotFound));
        let created = created.unwrap_or_else(|| Err(io::ErrorKind::NotFound.into()));
        created
            .map(Arc::new)
            .map_err(|cause| Error::system(format!("make a board in {FOLDER}"), cause))
    }

    fn try_create(entries: &[&Entry], capacity: usize, is_shared: bool) -> io::Result<Self> {
        let name = format!("{PREFIX}{:016x}", RandomState::new().hash_one(std::process::id()));
        let segment = ShmemConf::new().os_id(format!("/{name}")).size(capacity * ROW_BYTES);
        let _reserved = ReservedStdio::hold();
        let segment = within_file_size_limit(|| segment.create().map_err(system_error))?;
        let path = Path::new(FOLDER).join(name);
        let file = Private::new(File::options().read(true).write(true).open(&path)?);
        file.lock()?;
        if file.metadata()?.nlink() == 0 {
            return Err(io::ErrorKind::NotFound.into());
        }
        let base = NonNull::new(segment.as_ptr().cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        let rows = Mutex::new((FIRST_SESSION_ROW, Vec::new()));
        let board = Self { base, capacity, _mapping: Box::new(segment), file, path, rows };
        board.reserve(FIRST_SESSION_ROW)?;

        let keys = entries.iter().filter_map(|entry| key(entry)).collect::<Vec<_>>().join("\0");
        let keys = truncate(&keys, (FIRST_SESSION_ROW - 1) * ROW_BYTES);
        board.file.write_all_at(keys.as_bytes(), ROW_BYTES as u64)?;
        let header = board.row(0);
        header[word::PID].store(std::process::id().into(), Relaxed);
        header[word::IS_SHARED].store(is_shared.into(), Relaxed);
        header[word::STARTED].store(now_ms(), Relaxed);
        header[word::ROWS].store(FIRST_SESSION_ROW as u64, Relaxed);
        // Last, so that a reader who knows the format finds the rest.
        header[word::FORMAT].store(FORMAT, Release);
        Ok(board)
    }
}

fn system_error(error: ShmemError) -> io::Error {
    match error {
        ShmemError::MapCreateFailed(number) | ShmemError::UnknownOsError(number) => {
            io::Error::from_raw_os_error(number.cast_signed())
        }
        other => io::Error::other(other),
    }
}
