//! A listening Unix socket at a path, which it can take back if that is removed.

use std::fs::{self, DirBuilder, Permissions};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};

use nix::libc;
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use nix::unistd::geteuid;
use ringport_wire::{Code, Deadline, Error, Result};
use socket2::{Domain, Type};

use super::path_lock::{Inode, PathLock, inode_at};
use super::place::{connect, with_address};
use super::roster::RemoveFolderOnDrop;
use super::sharing::Sharing;
use super::{Socket, send_descriptor};
use crate::fork::{Generation, Private};
use crate::host::ReservedStdio;

/// Bytes that a session's socket may hold on their way to the client: some forty wake-ups or
/// descriptors. Descriptors in flight count against the server's own limit.
const SEND_BUFFER: usize = 16 << 10;

/// The mode of a socket to which anyone may connect. Who gets in is decided by credentials, with a
/// refusal that says why.
pub(super) const FOR_ALL: u32 = 0o666;

/// Listens on a path, and removes it when dropped, unless other servers still share it.
#[derive(Debug)]
pub struct Listener {
    socket: Private<socket2::Socket>,
    path: PathBuf,
    mode: u32,
    inode: Option<Inode>,
    path_lock: PathLock,
    sharing: Option<Sharing>,
    /// Held while this server is joining, so that no other joins or leaves meanwhile.
    join_lock: Option<PathLock>,
    /// The folders above the path as they were found, outermost first.
    folders: Vec<(PathBuf, fs::Metadata)>,
    generation: Generation,
    /// Set for a member's own socket, to remove the roster's folder. It is declared after
    /// `path_lock`, so that the lock file is gone when it is dropped.
    pub(super) folder_cleanup: Option<RemoveFolderOnDrop>,
}

impl Listener {
    /// Takes over `path`, unless a live server or something that is not a socket has it.
    pub fn bind(path: &Path) -> Result<Self> {
        Self::bind_with_mode(path, FOR_ALL)
    }

    pub(super) fn bind_with_mode(path: &Path, mode: u32) -> Result<Self> {
        let path = absolute(path)?;
        let path_lock = PathLock::take(&path)?.ok_or_else(|| taken(&path))?;
        Ok(Self::new(listen(&path, mode)?, path, mode, path_lock, None))
    }

    /// Listens on `path` as the member `id`, together with the other members. No other server can
    /// join until [`Listener::finish_joining`].
    pub fn join(path: &Path, id: u64) -> Result<Self> {
        let path = absolute(path)?;
        let sharing = Sharing::new(&path, id);
        let join_lock = sharing.await_join_lock()?;
        let (path_lock, is_alone) = sharing.lock_path()?;
        let socket = if is_alone { listen(&path, FOR_ALL) } else { sharing.fetch_or_replace() }?;
        let mut listener = Self::new(socket, path, FOR_ALL, path_lock, Some(sharing));
        listener.path_lock.downgrade_to_shared();
        listener.join_lock = Some(join_lock);
        Ok(listener)
    }

    /// Lets the next server join. Call it once this member is on the [roster](super::Roster), where
    /// that server will look for it.
    pub fn finish_joining(&mut self) {
        self.join_lock = None;
    }

    fn new(
        socket: Private<socket2::Socket>,
        path: PathBuf,
        mode: u32,
        path_lock: PathLock,
        sharing: Option<Sharing>,
    ) -> Self {
        let found = |folder: &Path| Some((folder.into(), fs::metadata(folder).ok()?));
        let mut folders: Vec<_> = path.ancestors().skip(1).filter_map(found).collect();
        folders.reverse();
        let (inode, generation) = (inode_at(&path), Generation::current());
        Self {
            socket,
            path,
            mode,
            inode,
            path_lock,
            sharing,
            join_lock: None,
            folders,
            generation,
            folder_cleanup: None,
        }
    }

    /// The next connection, or [`io::ErrorKind::WouldBlock`].
    pub fn accept(&self) -> io::Result<Socket> {
        accept_local(&self.socket)
    }

    /// Passes the listening socket to `newcomer`, a server that is [joining](Listener::join).
    pub fn offer_to(&self, newcomer: &Socket) {
        if self.sharing.is_some() && self.is_reachable() {
            let _ = send_descriptor(newcomer, self.socket.as_fd());
        }
    }

    /// Makes the socket, its lock and its folders again, as far as they are gone. Returns whether
    /// this now has another descriptor.
    pub fn restore(&mut self) -> Result<bool> {
        let is_reachable = self.is_reachable();
        if is_reachable && self.path_lock.is_held() {
            return Ok(false);
        } else if !is_reachable {
            self.restore_folders()?;
        }
        let _join_lock = self.sharing.as_ref().map(Sharing::await_join_lock_briefly).transpose()?;
        match &self.sharing {
            _ if self.path_lock.is_held() => {}
            None => {
                self.path_lock = PathLock::take(&self.path)?.ok_or_else(|| taken(&self.path))?
            }
            Some(sharing) => {
                self.path_lock = sharing.lock_path()?.0;
                self.path_lock.downgrade_to_shared();
            }
        }
        if !is_reachable {
            let fetched = self.sharing.as_ref().and_then(Sharing::fetch);
            self.socket = fetched.map_or_else(|| listen(&self.path, self.mode), Ok)?;
            self.inode = inode_at(&self.path);
        }
        Ok(!is_reachable)
    }

    fn is_reachable(&self) -> bool {
        self.inode.is_some() && self.inode == inode_at(&self.path)
    }

    fn restore_folders(&self) -> Result<()> {
        for (folder, before) in &self.folders {
            let name = folder.display();
            let failed = |cause| Error::system(format_args!("make the folder {name}"), cause);
            match DirBuilder::new().mode(0o700).create(folder) {
                Ok(()) => {
                    let _ = lchown(folder, Some(before.uid()), Some(before.gid()));
                    fs::set_permissions(folder, before.permissions()).map_err(failed)?;
                }
                Err(_) if folder.is_dir() => {}
                Err(cause) => return Err(failed(cause)),
            }
            // Whoever has put a folder in its place could pose as the server.
            let owner = fs::symlink_metadata(folder).map_err(failed)?.uid();
            if ![before.uid(), geteuid().as_raw(), 0].contains(&owner) {
                return Err(Error::new(Code::Denied, format!("{name} now belongs to uid {owner}")));
            }
        }
        Ok(())
    }
}

/// The next connection to a Unix `listener`, or [`io::ErrorKind::WouldBlock`].
pub fn accept_local(listener: &socket2::Socket) -> io::Result<Socket> {
    let flags = libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
    let (socket, _) = ReservedStdio::during(|| listener.accept4(flags))?;
    socket.set_send_buffer_size(SEND_BUFFER)?;
    Ok(super::share(socket))
}

/// A path that can still be found after a change of directory.
fn absolute(path: &Path) -> Result<PathBuf> {
    std::path::absolute(path).map_err(|cause| cannot_make(path, cause))
}

/// The socket at `path`, if there is one. Any other file there is an error.
pub(super) fn socket_at(path: &Path) -> Result<Option<fs::Metadata>> {
    match fs::symlink_metadata(path) {
        Ok(found) if !found.file_type().is_socket() => {
            Err(in_use(path, "exists and is not a socket; choose another address"))
        }
        found => Ok(found.ok()),
    }
}

/// Binds `path`, whose lock the caller holds, in place of a dead server's socket.
pub(super) fn listen(path: &Path, mode: u32) -> Result<Private<socket2::Socket>> {
    if let Some(found) = socket_at(path)? {
        match connect(path, Deadline::Now) {
            Err(error) if error.code() == Code::Unreachable => {}
            Err(error) if error.code() == Code::System => return Err(error),
            _ => return Err(taken(path)),
        }
        fs::remove_file(path).map_err(|cause| {
            let (path, owner) = (path.display(), found.uid());
            Error::system(format_args!("remove {path}, which a server of uid {owner} left"), cause)
        })?;
    }
    let bind = || {
        let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        let socket = Private::new(socket);
        with_address(path, |address| socket.bind(address))?;
        fs::set_permissions(path, Permissions::from_mode(mode))?;
        socket.listen(i32::MAX).map(|()| socket)
    };
    ReservedStdio::during(bind).map_err(|cause| cannot_make(path, cause))
}

pub(super) fn cannot_make(path: &Path, cause: io::Error) -> Error {
    Error::system(format_args!("make the socket {}", path.display()), cause)
}

pub(super) fn in_use(path: &Path, how: &str) -> Error {
    Error::new(Code::AddressInUse, format!("{} {how}", path.display()))
}

fn taken(path: &Path) -> Error {
    in_use(path, "is in use by another server; stop it or choose another address")
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if !self.generation.is_current() {
            return;
        }
        self.finish_joining();
        match &self.sharing {
            Some(sharing) => sharing.leave(&mut self.path_lock),
            None if self.is_reachable() => drop(fs::remove_file(&self.path)),
            None => {}
        }
    }
}

/// Becomes readable when a [`Listener`] may need to be [restored](Listener::restore).
#[derive(Debug)]
pub struct PathMonitor(Inotify);

impl PathMonitor {
    /// A watch on nothing yet.
    pub fn new() -> io::Result<Self> {
        let flags = InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK;
        Ok(Self(ReservedStdio::during(|| Inotify::init(flags))?))
    }

    /// Watches the files that are now at the paths of `listener`.
    pub fn add(&self, listener: &Listener) -> io::Result<()> {
        // A file that is open outlives its name, so its removal shows only in its count of links.
        let removal = AddWatchFlags::IN_ATTRIB | AddWatchFlags::IN_MOVE_SELF;
        self.0.add_watch(&listener.path, removal)?;
        self.0.add_watch(listener.path_lock.path(), removal)?;
        if let Some(folder) = listener.path.parent() {
            let _ = self.0.add_watch(folder, AddWatchFlags::IN_MOVE_SELF);
        }
        Ok(())
    }

    /// Reads the pending events, so that the descriptor is not readable until the next.
    pub fn clear(&self) {
        while self.0.read_events().is_ok() {}
    }
}

impl AsFd for PathMonitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixListener;

    use super::*;

    #[test]
    fn a_dead_servers_socket_is_replaced_and_nothing_is_left_behind() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("db");
        drop(UnixListener::bind(&path).unwrap());
        let listener = Listener::bind(&path).unwrap();
        assert_eq!(Listener::bind(&path).unwrap_err().code(), Code::AddressInUse);
        assert!(connect(&path, Deadline::Never).is_ok());
        drop(listener);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
    }

    #[test]
    fn other_peoples_files_and_sockets_are_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let (file, socket) = (folder.path().join("file"), folder.path().join("socket"));
        fs::write(&file, "precious").unwrap();
        let _theirs = UnixListener::bind(&socket).unwrap();
        for path in [&file, &socket] {
            assert_eq!(Listener::bind(path).unwrap_err().code(), Code::AddressInUse);
        }
        assert_eq!(fs::read_to_string(&file).unwrap(), "precious");
        assert!(connect(&socket, Deadline::Never).is_ok());
    }

    #[test]
    fn a_path_longer_than_a_socket_address_works() {
        let root = tempfile::tempdir().unwrap();
        let folder = root.path().join("x".repeat(200));
        fs::create_dir(&folder).unwrap();
        let listener = Listener::bind(&folder.join("db")).unwrap();
        let _client = connect(&folder.join("db"), Deadline::Never).unwrap();
        assert!(listener.accept().is_ok());
    }
}
