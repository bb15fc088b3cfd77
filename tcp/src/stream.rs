//! The byte stream under the TCP link.

use std::fmt;
use std::io::{self, IoSlice, Read};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use nix::libc::MSG_NOSIGNAL;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::SockRef;

/// A non-blocking stream of bytes that one thread may read while another writes.
pub trait Stream: AsFd + Send + Sync + fmt::Debug {
    /// Reads some bytes, and says whether more may be there already. Zero is the end.
    fn read(&self, buffer: &mut [u8]) -> io::Result<(usize, bool)>;

    /// Writes some bytes.
    fn write(&self, bytes: &[IoSlice<'_>]) -> io::Result<usize>;

    /// Passes on what the stream itself holds back. Returns whether all of it went.
    fn flush(&self) -> io::Result<bool> {
        Ok(true)
    }

    /// Ends the sending direction once every byte has left this machine. Returns `false` if that
    /// has to wait until the socket is writable.
    fn finish(&self) -> io::Result<bool>;

    /// The certificate that the peer has proved to be its own, in DER.
    fn peer_certificate(&self) -> Option<Vec<u8>> {
        None
    }
}

/// TLS settings, in a form that code can hold whether or not TLS is built in.
pub trait Secure: Send + Sync + fmt::Debug {
    /// Encrypts `plain`. A client checks that the server's certificate is for `host`.
    fn wrap(&self, plain: Arc<dyn Stream>, host: &str) -> ringport_wire::Result<Arc<dyn Stream>>;
}

/// A connected socket as it is.
#[derive(Debug)]
pub struct Plain<S>(pub Arc<S>);

impl<S: AsFd> AsFd for Plain<S> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl<S: AsFd + Send + Sync + fmt::Debug> Stream for Plain<S> {
    fn read(&self, buffer: &mut [u8]) -> io::Result<(usize, bool)> {
        let len = (&*SockRef::from(&self.0)).read(buffer)?;
        Ok((len, len == buffer.len()))
    }

    fn write(&self, bytes: &[IoSlice<'_>]) -> io::Result<usize> {
        let socket = SockRef::from(&self.0);
        match bytes {
            [only] => socket.send_with_flags(only, MSG_NOSIGNAL),
            _ => socket.send_vectored_with_flags(bytes, MSG_NOSIGNAL),
        }
    }

    fn finish(&self) -> io::Result<bool> {
        // A closed socket answers the peer's next frame with a reset, which destroys whatever is
        // still unsent. With this mark, the socket counts as writable only when nothing is.
        let socket = SockRef::from(&self.0);
        socket.set_tcp_notsent_lowat(1)?;
        let mut writable = [PollFd::new(socket.as_fd(), PollFlags::POLLOUT)];
        if poll(&mut writable, PollTimeout::ZERO).unwrap_or(0) == 0 {
            return Ok(false);
        }
        socket.shutdown(Shutdown::Write).map(|()| true)
    }
}
