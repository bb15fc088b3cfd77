//! What the kernel knows about the other end of a socket.

use std::os::fd::AsRawFd;
use std::{fs, io};

use nix::libc;
use nix::sys::socket::{getsockopt, sockopt};
use socket2::Socket;

/// Who connected to a Unix socket, as of the moment when they did.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credentials {
    /// The effective user.
    pub uid: u32,
    /// The effective group, then the supplementary ones.
    pub groups: Vec<u32>,
    /// The process, or 0 if it is in a pid namespace that cannot be seen from here.
    pub pid: u32,
}

/// The credentials of the peer of a Unix socket.
pub fn credentials(socket: &Socket) -> io::Result<Credentials> {
    let peer = getsockopt(socket, sockopt::PeerCredentials)?;
    let mut groups = vec![0u32; 32];
    let len = loop {
        // SAFETY: any bytes are valid group ids.
        match unsafe { option(socket, libc::SOL_SOCKET, libc::SO_PEERGROUPS, &mut groups[..]) } {
            Err(cause) if cause.raw_os_error() == Some(libc::ERANGE) => {
                groups.resize(8 * groups.len(), 0);
            }
            // gVisor lacks the option. Only the effective group is known there.
            Err(cause) if is_unknown_option(&cause) => break 0,
            outcome => break outcome?,
        }
    };
    groups.truncate(len / size_of::<u32>());
    groups.insert(0, peer.gid());
    Ok(Credentials { uid: peer.uid(), groups, pid: peer.pid().cast_unsigned() })
}

fn is_unknown_option(cause: &io::Error) -> bool {
    matches!(cause.raw_os_error(), Some(libc::ENOPROTOOPT | libc::EOPNOTSUPP | libc::EINVAL))
}

/// The uid that [`credentials`] gives for every user whom this user namespace does not map, if it
/// leaves any out. That is usually 65534, which is also `nobody`.
pub fn overflow_uid() -> Option<u32> {
    let read = |path| fs::read_to_string(path).ok();
    if maps_everyone(&read("/proc/self/uid_map")?) {
        return None;
    }
    read("/proc/sys/kernel/overflowuid")?.trim().parse().ok()
}

/// Each line of a map is a range: its start inside, its start outside and its length.
fn maps_everyone(map: &str) -> bool {
    let lengths =
        map.lines().filter_map(|range| range.split_whitespace().nth(2)?.parse::<u64>().ok());
    lengths.sum::<u64>() >= u64::from(u32::MAX)
}

/// Reads a socket option into `value`, and returns its length in bytes.
///
/// # Safety
///
/// Any bytes must be a valid `T`.
pub(super) unsafe fn option<T: ?Sized>(
    socket: &Socket,
    level: i32,
    name: i32,
    value: &mut T,
) -> io::Result<usize> {
    let mut len = size_of_val(value) as libc::socklen_t;
    let value = std::ptr::from_mut(value).cast();
    // SAFETY: the kernel writes at most `len` bytes, and the caller vouches for their validity.
    match unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, value, &raw mut len) } {
        0 => Ok(len as usize),
        _ => Err(io::Error::last_os_error()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_full_map_leaves_no_strangers() {
        assert!(maps_everyone("         0          0 4294967295\n"));
        assert!(!maps_everyone("0 1000 1\n1 100000 65536\n"));
        assert!(!maps_everyone(""));
    }
}
