//! Wake-ups and descriptors on a Unix socket. Each travels as one byte.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use nix::poll::{PollFd, PollFlags};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use ringport_wire::{Code, Deadline, Error, Result, handshake};
use socket2::Socket;

use crate::host::{ReservedStdio, spawn_background, stdio};
use crate::wait::poll;

/// The most descriptors that the kernel lets one message carry.
const SCM_MAX_FD: usize = 253;
const SEND: MsgFlags = MsgFlags::MSG_DONTWAIT.union(MsgFlags::MSG_NOSIGNAL);

/// Wakes the peer. It fails only if the system refuses: a full socket is readable already, and a
/// closed one has nobody to wake.
#[inline(never)]
pub fn ring(socket: &Socket) -> Result<()> {
    match socket.send_with_flags(&[0], SEND.bits()) {
        Err(cause) if cause.kind() != io::ErrorKind::WouldBlock => {
            let error = Error::of_link("wake the peer", cause);
            if error.code() == Code::System { Err(error) } else { Ok(()) }
        }
        _ => Ok(()),
    }
}

/// Passes one descriptor, without waiting.
pub fn send_descriptor(socket: &Socket, descriptor: BorrowedFd<'_>) -> io::Result<()> {
    let rights = [ControlMessage::ScmRights(&[descriptor.as_raw_fd()])];
    sendmsg::<()>(socket.as_raw_fd(), &[IoSlice::new(&[1])], &rights, SEND, None)?;
    Ok(())
}

/// Whether [`send_descriptor`] failed because more descriptors than `RLIMIT_NOFILE` have been sent
/// and not received. The kernel counts those of all of the user's sockets and processes together.
fn is_too_many_in_flight(cause: &io::Error) -> bool {
    cause.raw_os_error() == Some(libc::ETOOMANYREFS)
}

/// Reads what is there, without waiting, and the memfd that came with it. The kernel ends a read
/// at a byte that carries descriptors, so more than one means that the peer sent them so.
///
/// The inner error stands for a memfd that the kernel has closed, for want of a free descriptor.
/// Anything but one memfd is [`io::ErrorKind::InvalidData`].
pub fn receive(socket: &Socket, buffer: &mut [u8]) -> io::Result<(usize, Option<Result<OwnedFd>>)> {
    // This is `recvmsg` by hand because nix hides the descriptors of a truncated message, and
    // those would leak.
    #[repr(C)]
    struct Rights {
        header: libc::cmsghdr,
        descriptors: [RawFd; SCM_MAX_FD],
    }

    // SAFETY: both are plain C data, for which zeros are valid.
    let (mut rights, mut message): (Rights, libc::msghdr) = unsafe { std::mem::zeroed() };
    let mut data = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    (message.msg_iov, message.msg_iovlen) = (&raw mut data, 1);
    message.msg_control = (&raw mut rights).cast();
    message.msg_controllen = size_of::<Rights>() as _;
    let flags = libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC;
    let _reserved = stdio::ReservedStdio::hold_if_needed();
    // SAFETY: `message` points at live buffers of the lengths that it states.
    let len = unsafe { libc::recvmsg(socket.as_raw_fd(), &raw mut message, flags) };
    let len = usize::try_from(len).map_err(|_| io::Error::last_os_error())?;

    let mut passed = Vec::new();
    if (rights.header.cmsg_level, rights.header.cmsg_type) == (libc::SOL_SOCKET, libc::SCM_RIGHTS) {
        // The field is a `usize` with glibc, and a `u32` with musl.
        let control_len: usize = rights.header.cmsg_len as _;
        let count = (control_len - size_of::<libc::cmsghdr>()) / size_of::<RawFd>();
        // SAFETY: the kernel has just opened these for us, and nothing else knows of them.
        let own = |&descriptor| unsafe { OwnedFd::from_raw_fd(descriptor) };
        passed.extend(rights.descriptors[..count].iter().map(own));
    }
    match (&passed[..], message.msg_flags & libc::MSG_CTRUNC != 0) {
        ([], false) => Ok((len, None)),
        ([], true) => {
            let cause = io::Error::other("no descriptor is free; raise `ulimit -n`");
            Ok((len, Some(Err(Error::system("receive passed memory", cause)))))
        }
        ([only], false) if fcntl(only, FcntlArg::F_GET_SEALS).is_ok() => {
            let unmoved = |cause| Error::system("receive passed memory", cause);
            Ok((len, passed.pop().map(|memory| stdio::move_off(memory).map_err(unmoved))))
        }
        _ => {
            close_in_background(socket, passed);
            let cause = "the peer passed something other than one memfd";
            Err(io::Error::new(io::ErrorKind::InvalidData, cause))
        }
    }
}

/// Closes `strays`, and any others that wait in `socket`, on a thread of their own. Closing some
/// kinds of file blocks for as long as their sender likes.
fn close_in_background(socket: &Socket, strays: Vec<OwnedFd>) {
    let _ = socket.shutdown(Shutdown::Read);
    let socket = ReservedStdio::during(|| socket.try_clone());
    let _ = spawn_background("ringport-strays", move || {
        drop(strays);
        let _ = socket.and_then(|mut socket| io::copy(&mut socket, &mut io::sink()));
    });
}

/// Passes the descriptor that ends the handshake. A long welcome may have filled the socket.
pub fn send_handshake_descriptor(
    socket: &Socket,
    descriptor: BorrowedFd<'_>,
    deadline: Deadline,
) -> Result<()> {
    loop {
        let cause = match send_descriptor(socket, descriptor) {
            Ok(()) => return Ok(()),
            Err(cause) if is_too_many_in_flight(&cause) => {
                let cause = "this user has too many descriptors in flight; raise `ulimit -n`";
                return Err(Error::system("pass shared memory", io::Error::other(cause)));
            }
            Err(cause) if cause.kind() != io::ErrorKind::WouldBlock => cause,
            Err(_) if deadline.has_passed() => io::ErrorKind::TimedOut.into(),
            Err(_) => {
                poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLOUT)], deadline);
                continue;
            }
        };
        return Err(handshake::interrupted(cause));
    }
}

/// Waits for the descriptor that ends the handshake.
pub fn await_descriptor(socket: &Socket, deadline: Deadline) -> Result<OwnedFd> {
    loop {
        let cause = match receive(socket, &mut [0]) {
            Ok((_, Some(descriptor))) => return descriptor,
            Ok((0, None)) => io::ErrorKind::UnexpectedEof.into(),
            Ok((_, None)) => return Err(Error::protocol("the server passed no memory")),
            Err(cause) if cause.kind() != io::ErrorKind::WouldBlock => cause,
            Err(_) if deadline.has_passed() => io::ErrorKind::TimedOut.into(),
            Err(_) => {
                poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], deadline);
                continue;
            }
        };
        return Err(handshake::interrupted(cause));
    }
}

/// Shuts a Unix socket for reading and throws away what it holds, so that closing it cannot block.
pub fn discard_input(socket: &Socket) {
    if socket.shutdown(Shutdown::Read).is_ok() {
        while receive(socket, &mut [0; 4096]).is_ok_and(|(len, _)| len > 0) {}
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use socket2::{Domain, Type};

    use super::*;
    use crate::memfd;

    #[test]
    fn the_handshakes_descriptor_waits_for_room_behind_a_long_welcome() {
        let (near, far) = Socket::pair(Domain::UNIX, Type::STREAM, None).unwrap();
        let memory = memfd::create(c"test", 0).unwrap();
        let send = || near.send_with_flags(&[0; 4096], SEND.bits()).ok();
        let mut welcome = vec![0; std::iter::from_fn(send).sum()];
        let late = send_handshake_descriptor(&near, memory.as_fd(), Deadline::Now).unwrap_err();
        assert_eq!(late.code(), Code::TimedOut);

        let server = thread::spawn(move || {
            send_handshake_descriptor(&near, memory.as_fd(), Deadline::Never)
        });
        io::Read::read_exact(&mut &far, &mut welcome).unwrap();
        await_descriptor(&far, Deadline::Never).unwrap();
        server.join().unwrap().unwrap();
    }
}
