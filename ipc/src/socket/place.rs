//! Where a name's socket is, and how to connect to it.

use std::fs::{self, DirBuilder, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, io};

use nix::libc;
use nix::unistd::geteuid;
use ringport_wire::{Code, Deadline, Error, Result};
use socket2::{Domain, SockAddr, Type};

use super::Socket;
use crate::host::ReservedStdio;

/// Where a socket is, as the environment had it at one moment.
#[derive(Clone, Debug)]
pub struct Place {
    path: PathBuf,
    /// Its folder is in `/tmp`, and has to be checked before each use.
    is_in_tmp: bool,
}

impl Place {
    /// The socket at `path`.
    pub fn at(path: PathBuf) -> Self {
        Self { path, is_in_tmp: false }
    }

    /// The socket called `name`: in `$RINGPORT_DIR`, else in `$XDG_RUNTIME_DIR/ringport`, else in
    /// `/tmp/ringport-UID`.
    pub fn named(name: &str) -> Self {
        let variable =
            |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let chosen = variable("RINGPORT_DIR")
            .or_else(|| variable("XDG_RUNTIME_DIR").map(|runtime| runtime.join("ringport")));
        let is_in_tmp = chosen.is_none();
        let folder = chosen.unwrap_or_else(|| format!("/tmp/ringport-{}", geteuid()).into());
        Self { path: folder.join(name), is_in_tmp }
    }

    /// The same place, whatever the working directory is later.
    pub fn absolute(self) -> Self {
        Self { path: std::path::absolute(&self.path).unwrap_or(self.path), ..self }
    }

    /// The path, unless its folder cannot be trusted.
    pub fn path(&self) -> Result<&Path> {
        self.path.parent().filter(|_| self.is_in_tmp).map_or(Ok(()), check_private)?;
        Ok(&self.path)
    }
}

/// The path of the socket [called](Place::named) `name`. A server asks to `create` the folder.
pub fn path_of(name: &str, create: bool) -> Result<PathBuf> {
    let place = Place::named(name);
    if let Some(folder) = place.path.parent().filter(|_| create) {
        DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(|cause| {
            Error::system(format_args!("create the folder {}", folder.display()), cause)
        })?;
    }
    place.path().map(Path::to_owned)
}

/// Anyone can create a folder in `/tmp`, and whoever owns it can pose as the server.
fn check_private(folder: &Path) -> Result<()> {
    let found = fs::symlink_metadata(folder).map_err(|cause| unreachable(folder, &cause))?;
    if found.is_dir() && found.uid() == geteuid().as_raw() && found.mode() & 0o077 == 0 {
        return Ok(());
    }
    let folder = folder.display();
    let cause =
        format!("{folder} is not this user's private folder; remove it or set RINGPORT_DIR");
    Err(Error::new(Code::Denied, cause))
}

/// Connects to the server at `path`.
pub fn connect(path: &Path, deadline: Deadline) -> Result<Socket> {
    let socket = ReservedStdio::during(|| socket2::Socket::new(Domain::UNIX, Type::STREAM, None))
        .map_err(|cause| Error::system("create a socket", cause))?;
    let socket = super::share(socket);
    let outcome = with_address(path, |address| {
        loop {
            // Connecting blocks while the server's queue is full, up to the send timeout.
            let shortest = Duration::from_micros(1);
            socket.set_write_timeout(deadline.remaining().map(|left| left.max(shortest)))?;
            match socket.connect(address) {
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                outcome => return outcome.and_then(|()| socket.set_nonblocking(true)),
            }
        }
    });
    outcome.map(|()| socket).map_err(|cause| unreachable(path, &cause))
}

fn unreachable(path: &Path, cause: &io::Error) -> Error {
    let path = path.display();
    match cause.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
            Error::new(Code::Unreachable, format!("no server is listening at {path}"))
        }
        io::ErrorKind::PermissionDenied => {
            let cause = format!("this user may not reach {path}; check its folders' permissions");
            Error::new(Code::Denied, cause)
        }
        io::ErrorKind::WouldBlock => {
            Error::new(Code::TimedOut, format!("the server at {path} is not accepting connections"))
        }
        _ => Error::new(Code::Unreachable, format!("{path}: {cause}")),
    }
}

/// Calls `use_it` with the socket address of `path`. An address holds only 107 bytes, so a
/// longer path is reached through a descriptor of its folder.
pub(super) fn with_address<T>(
    path: &Path,
    use_it: impl FnOnce(&SockAddr) -> io::Result<T>,
) -> io::Result<T> {
    match (SockAddr::unix(path), path.parent(), path.file_name()) {
        (Err(_), Some(folder), Some(name)) => {
            let _reserved = ReservedStdio::hold();
            let folder = File::options().read(true).custom_flags(libc::O_PATH).open(folder)?;
            let short = Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name);
            use_it(&SockAddr::unix(short)?)
        }
        (address, ..) => use_it(&address?),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    #[test]
    fn a_folder_that_others_could_use_is_refused() {
        let root = tempfile::tempdir().unwrap();
        let (folder, link) = (root.path().join("folder"), root.path().join("link"));
        DirBuilder::new().mode(0o700).create(&folder).unwrap();
        assert_eq!(check_private(&folder), Ok(()));

        symlink(&folder, &link).unwrap();
        assert_eq!(check_private(&link).unwrap_err().code(), Code::Denied);
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o770)).unwrap();
        assert_eq!(check_private(&folder).unwrap_err().code(), Code::Denied);
    }
}
