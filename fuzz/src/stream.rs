//! Stand-ins for a connection.

use std::collections::VecDeque;
use std::io::{self, IoSlice, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex};

use ringport_common::sync::lock;
use ringport_ipc::socket::{self, Socket};
use ringport_tcp::Stream;
use socket2::{Domain, Type};

/// A connection in memory, whose other end is the fuzzer.
#[derive(Debug, Default)]
pub struct Bytestream(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    incoming: VecDeque<u8>,
    outgoing: Vec<u8>,
    /// Bytes that a write can still take.
    room: usize,
    is_closed: bool,
}

impl Bytestream {
    /// A connection that takes no bytes until it is given room.
    pub fn new() -> Arc<Self> {
        Arc::default()
    }

    /// The peer sends `bytes`.
    pub fn feed(&self, bytes: &[u8]) {
        lock(&self.0).incoming.extend(bytes);
    }

    /// The peer reads `len` bytes.
    pub fn make_room(&self, len: usize) {
        lock(&self.0).room += len;
    }

    /// The peer hangs up. Returns all that it was sent.
    pub fn close(&self) -> Vec<u8> {
        let state = &mut *lock(&self.0);
        state.is_closed = true;
        std::mem::take(&mut state.outgoing)
    }
}

impl AsFd for Bytestream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        unreachable!("only a wait needs the descriptor, and nothing here waits")
    }
}

impl Stream for Bytestream {
    fn read(&self, buffer: &mut [u8]) -> io::Result<(usize, bool)> {
        let state = &mut *lock(&self.0);
        match state.incoming.read(buffer)? {
            0 if !state.is_closed => Err(io::ErrorKind::WouldBlock.into()),
            len => Ok((len, !state.incoming.is_empty())),
        }
    }

    fn write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let state = &mut *lock(&self.0);
        match state.room {
            _ if state.is_closed => Err(io::ErrorKind::BrokenPipe.into()),
            0 => Err(io::ErrorKind::WouldBlock.into()),
            room => {
                for slice in slices {
                    let len = slice.len().min(state.room);
                    state.outgoing.extend_from_slice(&slice[..len]);
                    state.room -= len;
                }
                Ok(room - state.room)
            }
        }
    }

    fn finish(&self) -> io::Result<bool> {
        Ok(true)
    }
}

/// Two connected Unix sockets.
pub fn socket_pair() -> [Socket; 2] {
    let pair = socket2::Socket::pair(Domain::UNIX, Type::STREAM.nonblocking(), None).unwrap();
    <[_; 2]>::from(pair).map(socket::share)
}
