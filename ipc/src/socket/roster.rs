//! The servers that share an address, as a folder.
//!
//! Each member has the socket `ID.join` there, on which it hears of newcomers, and for a Unix address
//! also `ID`, on which a client reaches that very member. Whoever reads the folder removes the
//! sockets whose locks are free, so a crash needs no clean-up.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::{self, DirBuilder, Permissions};
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use nix::unistd::geteuid;
use ringport_wire::limits::MAX_MEMBERS;
use ringport_wire::{Code, Deadline, Error, Result};

use super::listener::FOR_ALL;
use super::path_lock::PathLock;
use super::{Listener, Socket, connect, path_of};
use crate::fork::Generation;
use crate::host::ReservedStdio;

const JOIN: &str = ".join";
/// Tries at binding a socket in the folder. One can fail because a member that leaves has removed
/// the folder, or because one that reads the folder holds a lock for a moment.
const BIND_TRIES: usize = 50;

/// The folder of an address's members.
#[derive(Clone, Debug)]
pub struct Roster {
    folder: PathBuf,
}

/// Removes a roster's folder when it is dropped, if no live member is left.
#[derive(Debug)]
pub(super) struct RemoveFolderOnDrop(Roster, Generation);

impl Roster {
    /// The roster of the Unix socket at `path`: `.NAME.members` beside it.
    pub fn beside(path: &Path) -> Self {
        let name = path.file_name().unwrap_or_default();
        let folder =
            path.with_file_name(OsString::from_iter([".".as_ref(), name, ".members".as_ref()]));
        Self { folder: std::path::absolute(&folder).unwrap_or(folder) }
    }

    /// The roster of a TCP port in this network namespace. It is in the folder of named sockets.
    pub fn of_port(address: SocketAddr) -> Result<Self> {
        let namespace = fs::metadata("/proc/self/ns/net").map_or(0, |found| found.ino());
        Ok(Self::beside(&path_of(&format!("tcp:{namespace}:{address}"), true)?))
    }

    /// Where a client reaches the member `id`.
    pub fn socket_of(&self, id: u64) -> PathBuf {
        self.folder.join(format!("{id:016x}"))
    }

    /// Binds the socket at which clients reach the member `id`.
    pub fn listen_for_clients(&self, id: u64) -> Result<Listener> {
        self.bind(&self.socket_of(id), FOR_ALL)
    }

    /// Makes `id` a member, and tells the others. Each connection to the listener is a newcomer's.
    pub fn enrol(&self, id: u64) -> Result<Listener> {
        if self.members().len() >= MAX_MEMBERS {
            let cause =
                format!("{MAX_MEMBERS} servers share the address, which is the most that can");
            return Err(Error::new(Code::Busy, cause));
        }
        let listener = self.bind(&self.join_socket_of(id), 0o600)?;
        self.connect_to_others(id);
        Ok(listener)
    }

    /// The live members. The sockets of dead ones are removed.
    pub fn members(&self) -> Vec<u64> {
        let _reserved = ReservedStdio::hold();
        let entries = self.check_owner().ok().and_then(|()| fs::read_dir(&self.folder).ok());
        let names = entries
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|it| it.file_name().into_string().ok());
        let of_lock = |name: &str| Some(name.strip_prefix('.')?.strip_suffix(".lock")?.to_owned());
        let sockets: BTreeSet<_> = names.map(|name| of_lock(&name).unwrap_or(name)).collect();
        let live_member = |name: String| {
            let id = u64::from_str_radix(name.trim_end_matches(JOIN), 16).ok()?;
            let path = self.folder.join(&name);
            if let Ok(Some(_dead)) = PathLock::take(&path) {
                let _ = fs::remove_file(&path);
                return None;
            }
            name.ends_with(JOIN).then_some(id)
        };
        sockets.into_iter().filter_map(live_member).take(MAX_MEMBERS).collect()
    }

    /// Connects to the join socket of each member but `own`. A member takes such a connection as
    /// the sign of a newcomer.
    pub(super) fn connect_to_others(&self, own: u64) -> Vec<Socket> {
        let others = self.members().into_iter().filter(|&id| id != own);
        others.filter_map(|id| connect(&self.join_socket_of(id), Deadline::Now).ok()).collect()
    }

    fn join_socket_of(&self, id: u64) -> PathBuf {
        self.folder.join(format!("{id:016x}{JOIN}"))
    }

    fn bind(&self, path: &Path, mode: u32) -> Result<Listener> {
        let bind = || self.create().and_then(|()| Listener::bind_with_mode(path, mode));
        let mut bound = bind();
        for _ in 1..BIND_TRIES {
            if bound.as_ref().is_err_and(|error| error.code() != Code::Denied) {
                thread::sleep(Duration::from_millis(1));
                bound = bind();
            }
        }
        let mut listener = bound?;
        listener.folder_cleanup = Some(RemoveFolderOnDrop(self.clone(), Generation::current()));
        Ok(listener)
    }

    fn create(&self) -> Result<()> {
        let _ = DirBuilder::new().mode(0o700).create(&self.folder);
        self.check_owner()?;
        // Clients are told the names, and need not list them.
        fs::set_permissions(&self.folder, Permissions::from_mode(0o711))
            .map_err(|cause| self.unusable(cause))
    }

    /// Whoever owns the folder can pose as a member.
    fn check_owner(&self) -> Result<()> {
        let found = fs::symlink_metadata(&self.folder).map_err(|cause| self.unusable(cause))?;
        if found.is_dir() && found.uid() == geteuid().as_raw() {
            return Ok(());
        }
        let cause = format!("{} is not this user's folder; have it removed", self.folder.display());
        Err(Error::new(Code::Denied, cause))
    }

    fn unusable(&self, cause: std::io::Error) -> Error {
        Error::system(format_args!("make the folder {}", self.folder.display()), cause)
    }
}

impl Drop for RemoveFolderOnDrop {
    fn drop(&mut self) {
        if self.1.is_current() && self.0.members().is_empty() {
            let _ = fs::remove_dir(&self.0.folder);
        }
    }
}
