//! One listening socket in several processes.
//!
//! Unix sockets have no `SO_REUSEPORT`, so a server that joins gets the socket itself from a member.
//! All of them accept from it, and it goes on listening for as long as any of them lives. Servers join
//! and leave one at a time, each while it holds the lock `.NAME+.lock`.

use std::ffi::OsString;
use std::io::IoSliceMut;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, RawFd};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, thread};

use nix::poll::{PollFd, PollFlags};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use ringport_wire::{Deadline, Result};

use super::listener::{FOR_ALL, cannot_make, in_use, listen, socket_at};
use super::path_lock::PathLock;
use super::{Roster, Socket};
use crate::fork::Private;
use crate::host::ReservedStdio;
use crate::wait::poll;

/// How long the members have to pass the socket on. They may all be stopped.
const ANSWER_TIME: Duration = Duration::from_secs(1);
/// How long a new server waits for others to finish joining or leaving.
const JOIN_LOCK_TIMEOUT: Duration = Duration::from_secs(10);
/// The same for one that is running, whose listener does nothing else meanwhile.
const BRIEF_JOIN_LOCK_TIMEOUT: Duration = Duration::from_millis(100);

/// One member's part in a shared path.
#[derive(Debug)]
pub(super) struct Sharing {
    path: PathBuf,
    id: u64,
    roster: Roster,
}

impl Sharing {
    pub(super) fn new(path: &Path, id: u64) -> Self {
        Self { path: path.into(), id, roster: Roster::beside(path) }
    }

    /// Waits for the lock that lets one server at a time join or leave.
    pub(super) fn await_join_lock(&self) -> Result<PathLock> {
        self.await_join_lock_for(JOIN_LOCK_TIMEOUT)
    }

    pub(super) fn await_join_lock_briefly(&self) -> Result<PathLock> {
        self.await_join_lock_for(BRIEF_JOIN_LOCK_TIMEOUT)
    }

    fn await_join_lock_for(&self, time: Duration) -> Result<PathLock> {
        let (deadline, name) = (Deadline::after(time), self.with_suffix("+"));
        loop {
            match PathLock::take(&name)? {
                Some(join_lock) => return Ok(join_lock),
                None if deadline.has_passed() => {
                    let how =
                        "is held up by a server that is joining it; see whether that is stopped";
                    return Err(in_use(&self.path, how));
                }
                None => thread::sleep(Duration::from_millis(1)),
            }
        }
    }

    /// Locks the path, and says whether this server is the only one on it. If so, the lock is
    /// exclusive.
    pub(super) fn lock_path(&self) -> Result<(PathLock, bool)> {
        if let Some(path_lock) = PathLock::take(&self.path)? {
            return Ok((path_lock, true));
        }
        let how = "is in use by a server that does not share it, or is another user's; stop that \
                   or choose another address";
        Ok((PathLock::share(&self.path)?.ok_or_else(|| in_use(&self.path, how))?, false))
    }

    /// The listening socket, from the first member to pass it.
    pub(super) fn fetch(&self) -> Option<Private<socket2::Socket>> {
        let (deadline, mut asked) =
            (Deadline::after(ANSWER_TIME), self.roster.connect_to_others(self.id));
        while !asked.is_empty() && !deadline.has_passed() {
            let readable =
                asked.iter().map(|member| PollFd::new(member.as_fd(), PollFlags::POLLIN));
            poll(&mut readable.collect::<Vec<_>>(), deadline);
            for member in std::mem::take(&mut asked) {
                match receive_listener(&member) {
                    Ok(Some(listener)) => return Some(listener),
                    Err(nix::Error::EAGAIN) => asked.push(member),
                    Ok(None) | Err(_) => {}
                }
            }
        }
        None
    }

    /// Fetches the listening socket. If no member passes it, a new one takes its name in one step.
    /// Members that still hold the old one see that, and fetch the new one.
    pub(super) fn fetch_or_replace(&self) -> Result<Private<socket2::Socket>> {
        if let Some(socket) = self.fetch() {
            return Ok(socket);
        }
        socket_at(&self.path)?;
        let draft = self.with_suffix("+");
        let socket = listen(&draft, FOR_ALL)?;
        fs::rename(&draft, &self.path).map_err(|cause| cannot_make(&self.path, cause))?;
        Ok(socket)
    }

    /// Gives up `path_lock`. The last member removes the socket.
    pub(super) fn leave(&self, path_lock: &mut PathLock) {
        if let Ok(_join_lock) = self.await_join_lock_briefly() {
            path_lock.leave(|| {
                if socket_at(&self.path).is_ok() {
                    let _ = fs::remove_file(&self.path);
                }
            });
        }
    }

    fn with_suffix(&self, suffix: &str) -> PathBuf {
        OsString::from_iter([self.path.as_os_str(), suffix.as_ref()]).into()
    }
}

/// `None` if the member has closed the connection without passing one.
fn receive_listener(member: &Socket) -> nix::Result<Option<Private<socket2::Socket>>> {
    let (mut byte, mut rights) = ([0], nix::cmsg_space!(RawFd));
    let (mut data, _reserved) = ([IoSliceMut::new(&mut byte)], ReservedStdio::hold());
    let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_CMSG_CLOEXEC;
    let message = recvmsg::<()>(member.as_raw_fd(), &mut data, Some(&mut rights), flags)?;
    let Some(ControlMessageOwned::ScmRights(passed)) = message.cmsgs()?.next() else {
        return Ok(None);
    };
    // SAFETY: the kernel has just opened these for us, and nothing else knows of them.
    let own = |descriptor| unsafe { socket2::Socket::from_raw_fd(descriptor) };
    let listener = passed.into_iter().map(own).next_back();
    Ok(listener.filter(|it| it.is_listener().unwrap_or(false)).map(Private::new))
}
