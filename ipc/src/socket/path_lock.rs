//! The ownership of a socket's path.
//!
//! The path belongs to whoever holds the `flock` on a file beside it. The kernel releases that
//! when its holder dies, so a crash needs no clean-up, and of two servers that start at the same
//! instant exactly one gets it. Servers that share the path each hold a shared lock.

use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::libc;
use ringport_wire::{Code, Deadline, Error, Result};

use super::place::connect;
use crate::fork::{Generation, Private};
use crate::host::ReservedStdio;

/// A device and an inode's number.
pub(super) type Inode = (u64, u64);

/// The inode that has the name `path`.
pub(super) fn inode_at(path: &Path) -> Option<Inode> {
    fs::symlink_metadata(path).ok().map(|found| (found.dev(), found.ino()))
}

/// The lock on `.NAME.lock`, which makes its holder the owner of the socket `NAME`.
#[derive(Debug)]
pub(super) struct PathLock {
    file: Private<File>,
    path: PathBuf,
    is_shared: bool,
    generation: Generation,
}

impl PathLock {
    /// Takes the lock exclusively. Gives `None` if another server holds it.
    pub(super) fn take(socket: &Path) -> Result<Option<Self>> {
        Self::take_as(socket, false)
    }

    /// Takes a shared lock. Gives `None` if a server holds the lock exclusively.
    pub(super) fn share(socket: &Path) -> Result<Option<Self>> {
        Self::take_as(socket, true)
    }

    /// Turns an exclusive lock into a shared one, so that other servers can join.
    pub(super) fn downgrade_to_shared(&mut self) {
        self.is_shared = self.file.try_lock_shared().is_ok();
    }

    /// Gives a shared lock up. If no other server holds one, `tidy` runs first, and the lock file
    /// is removed.
    pub(super) fn leave(&mut self, tidy: impl FnOnce()) {
        if self.is_held() && self.file.try_lock().is_ok() {
            tidy();
            let _ = fs::remove_file(&self.path);
        }
        let _ = self.file.unlock();
    }

    fn take_as(socket: &Path, is_shared: bool) -> Result<Option<Self>> {
        let name = socket.file_name().unwrap_or_default();
        let path =
            socket.with_file_name(OsString::from_iter([".".as_ref(), name, ".lock".as_ref()]));
        let taken = ReservedStdio::during(|| match Self::lock(&path, is_shared) {
            Err(cause) if is_foreign(&path, &cause) && is_shared => Ok(None),
            Err(cause) if is_foreign(&path, &cause) => Self::replace(&path, socket),
            taken => taken,
        });
        taken.map_err(|cause| {
            let (socket, lock) = (socket.display(), path.display());
            match fs::symlink_metadata(&path).map(|found| found.uid()) {
                Ok(owner) if is_foreign(&path, &cause) => Error::system(
                    format_args!("use or remove {lock}, which uid {owner} left; have it removed"),
                    cause,
                ),
                _ => Error::system(format_args!("make the socket {socket} with {lock}"), cause),
            }
        })
    }

    fn lock(path: &Path, is_shared: bool) -> io::Result<Option<Self>> {
        // Only its owner may open it, since whoever can do that can keep every server out.
        let mut options = File::options();
        options.write(true).create(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
        loop {
            let file = Private::new(options.open(path)?);
            if !is_granted(if is_shared { file.try_lock_shared() } else { file.try_lock() })? {
                return Ok(None);
            }
            // The last owner removes the file as it leaves, and a lock on that one is worthless.
            let path_lock =
                Self { file, path: path.into(), is_shared, generation: Generation::current() };
            if path_lock.is_held() {
                return Ok(Some(path_lock));
            }
        }
    }

    /// Takes the place of another user's lock, which cannot be tested, if no server answers.
    fn replace(path: &Path, socket: &Path) -> io::Result<Option<Self>> {
        // Of two servers that have both found that lock, the second must not remove the first's.
        let folder = Private::new(File::open(path.parent().unwrap_or(path))?);
        let answer = connect(socket, Deadline::Now);
        if !is_granted(folder.try_lock())?
            || !answer.is_err_and(|error| error.code() == Code::Unreachable)
        {
            return Ok(None);
        }
        match Self::lock(path, false) {
            Err(cause) if is_foreign(path, &cause) => fs::remove_file(path)?,
            taken => return taken,
        }
        Self::lock(path, false)
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn is_held(&self) -> bool {
        let own = || self.file.metadata().ok().map(|file| (file.dev(), file.ino()));
        self.generation.is_current() && own() == inode_at(&self.path)
    }
}

/// Whether `cause` is that of a lock file which is there, and not this user's to open.
fn is_foreign(path: &Path, cause: &io::Error) -> bool {
    cause.kind() == io::ErrorKind::PermissionDenied && inode_at(path).is_some()
}

fn is_granted(lock: Result<(), TryLockError>) -> io::Result<bool> {
    match lock {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(cause)) => Err(cause),
    }
}

impl Drop for PathLock {
    fn drop(&mut self) {
        if !self.is_shared && self.is_held() {
            let _ = fs::remove_file(&self.path);
        }
    }
}
