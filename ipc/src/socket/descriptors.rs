//! Wake-ups and descriptors on a Unix socket. Each travels as one byte.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::libc;
use nix::poll::{PollFd, PollFlags};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use ringport_wire::{Deadline, Error, Result, handshake};
use socket2::Socket;

const SEND: MsgFlags = MsgFlags::MSG_DONTWAIT.union(MsgFlags::MSG_NOSIGNAL);

/// Wakes the peer. This cannot fail in a way that matters: a full socket is readable already,
/// and a closed one has nobody to wake.
#[inline(never)]
pub fn ring(socket: &Socket) {
    let _ = socket.send_with_flags(&[0], SEND.bits());
}

/// Passes one descriptor, without waiting.
pub fn send_descriptor(socket: &Socket, descriptor: BorrowedFd<'_>) -> io::Result<()> {
    let rights = [ControlMessage::ScmRights(&[descriptor.as_raw_fd()])];
    sendmsg::<()>(socket.as_raw_fd(), &[IoSlice::new(&[1])], &rights, SEND, None)?;
    Ok(())
}

/// Reads what is there, without waiting, and the descriptor that came with it. The kernel ends a
/// read at a byte that carries descriptors, so more than one means that the peer sent them so.
pub fn receive(socket: &Socket, buffer: &mut [u8]) -> io::Result<(usize, Option<OwnedFd>)> {
    // This is `recvmsg` by hand because nix hides the descriptors of a truncated message, and
    // those would leak.
    #[repr(C)]
    struct Rights {
        header: libc::cmsghdr,
        descriptor: RawFd,
    }
    const ONE_DESCRIPTOR: usize = size_of::<libc::cmsghdr>() + size_of::<RawFd>();

    // SAFETY: both are plain C data, for which zeros are valid.
    let (mut rights, mut message): (Rights, libc::msghdr) = unsafe { std::mem::zeroed() };
    let mut data = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    (message.msg_iov, message.msg_iovlen) = (&raw mut data, 1);
    (message.msg_control, message.msg_controllen) = ((&raw mut rights).cast(), ONE_DESCRIPTOR as _);
    let flags = libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC;
    // SAFETY: `message` points at live buffers of the lengths that it states.
    let len = unsafe { libc::recvmsg(socket.as_raw_fd(), &raw mut message, flags) };
    let len = usize::try_from(len).map_err(|_| io::Error::last_os_error())?;

    let kind = (rights.header.cmsg_level, rights.header.cmsg_type);
    // SAFETY: the kernel has just opened this descriptor for us, and nothing else knows of it.
    let own = || unsafe { OwnedFd::from_raw_fd(rights.descriptor) };
    let descriptor = (kind == (libc::SOL_SOCKET, libc::SCM_RIGHTS)).then(own);
    if message.msg_flags & libc::MSG_CTRUNC != 0 {
        return Err(io::Error::other(match descriptor {
            Some(_) => "the peer passed several descriptors at once",
            None => "no descriptor is free for passed memory; raise `ulimit -n`",
        }));
    }
    Ok((len, descriptor))
}

/// Waits for the descriptor that ends the handshake.
pub fn await_descriptor(socket: &Socket, deadline: Deadline) -> Result<OwnedFd> {
    loop {
        let cause = match receive(socket, &mut [0]) {
            Ok((_, Some(descriptor))) => return Ok(descriptor),
            Ok((0, None)) => io::ErrorKind::UnexpectedEof.into(),
            Ok((_, None)) => return Err(Error::protocol("the server passed no memory")),
            Err(cause) if cause.kind() != io::ErrorKind::WouldBlock => cause,
            Err(_) if deadline.has_passed() => io::ErrorKind::TimedOut.into(),
            Err(_) => {
                super::poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], deadline);
                continue;
            }
        };
        return Err(handshake::interrupted(cause));
    }
}

/// Shuts a Unix socket for reading and throws away what it holds. Closing a stray descriptor can
/// block, and this lets the session's own thread pay for that instead of the listener.
pub fn discard_input(socket: &Socket) {
    if socket.shutdown(Shutdown::Read).is_ok() {
        let is_more = |cause: io::Error| cause.raw_os_error().is_none();
        while receive(socket, &mut [0; 4096]).map_or_else(is_more, |(len, _)| len > 0) {}
    }
}
