//! A client that does the handshake, and then keeps to no rule.

use std::fs::File;
use std::io::{IoSlice, IoSliceMut, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, RawFd};
use std::sync::Arc;
use std::thread;

use nix::libc::POLLRDHUP;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use ringport::Result;
use ringport_ipc::socket::{self, Socket};
use ringport_tcp::{Plain, Stream, Timed};
use ringport_wire::address::{self, Entry};
use ringport_wire::extension::Extensions;
use ringport_wire::frame::{DESCRIPTOR, Header, Kind, RequestId};
use ringport_wire::handshake::{self, Hello, Welcome};
use ringport_wire::inbox::{Inbox, Step};
use ringport_wire::link::{Broken, Sender, Sent, WaitFor};
use ringport_wire::{Bytes, Deadline};

use crate::support::{BRIEFLY, PATIENCE, token};

pub(crate) struct Raw {
    pub(crate) socket: Socket,
    pub(crate) welcome: Welcome,
    /// The session's memfd, on shared memory.
    pub(crate) memory: Option<File>,
    sender: Box<dyn Sender>,
    inbox: Inbox,
}

/// A blocking connection to a test's server, on which nothing has been said.
pub(crate) fn dial(address: &str) -> Socket {
    let socket = match &address::parse(address).unwrap()[0] {
        Entry::Path(path) => socket::connect(path, Deadline::Never).unwrap(),
        Entry::Tcp(place) | Entry::Tls(place) => {
            socket::share(ringport_tcp::connect(place, Deadline::Never).unwrap())
        }
        Entry::Name(_) => panic!("tests listen on paths"),
    };
    socket.set_nonblocking(false).unwrap();
    socket
}

/// Whether the other end has stopped sending for good.
pub(crate) fn is_cut(socket: &Socket) -> bool {
    let hang_up = PollFd::new(socket.as_fd(), PollFlags::from_bits_retain(POLLRDHUP));
    poll(&mut [hang_up], PollTimeout::ZERO) == Ok(1)
}

impl Raw {
    pub(crate) fn connect(address: &str) -> Self {
        Self::offering(address, Extensions::default())
    }

    pub(crate) fn offering(address: &str, extensions: Extensions) -> Self {
        let (socket, deadline) = (dial(address), Deadline::after(PATIENCE));
        let stream: Arc<dyn Stream> = Arc::new(Plain(Arc::clone(&socket)));
        let mut hello = Hello { label: "raw".into(), token: Some(token()), ..Hello::default() };
        extensions.add_to(&mut hello.extensions);
        let welcome = handshake::greet(&mut Timed { stream: &*stream, deadline }, &hello).unwrap();
        let memory = (!address.starts_with("tcp://")).then(|| peek_descriptor(&socket));
        socket.set_nonblocking(true).unwrap();
        let (sender, receiver) = if memory.is_some() {
            let ring_size = welcome.terms.ring_size;
            ringport_ipc::link::client(Arc::clone(&socket), ring_size, deadline).unwrap()
        } else {
            socket.set_tcp_nodelay(true).unwrap();
            ringport_tcp::link(stream)
        };
        let inbox = Inbox::new(receiver, welcome.terms.max_message);
        Self { socket, welcome, memory, sender, inbox }
    }

    /// The header of a request with an empty body.
    pub(crate) fn header(&self, id: u32, service: &str) -> Header {
        let code = self.welcome.services.iter().position(|name| name == service).unwrap() as u16;
        Header { code, ..Header::new(Kind::Request, RequestId(id)) }
    }

    /// Sends a well-formed request of one frame. Returns `false` once the server has hung up.
    pub(crate) fn request(&mut self, id: u32, service: &str, body: &[u8]) -> bool {
        self.send(Header { value: body.len() as u32, ..self.header(id, service) }, body)
    }

    /// Sends a frame whose `len` is true.
    pub(crate) fn send(&mut self, header: Header, payload: &[u8]) -> bool {
        self.send_as_is(Header { len: payload.len() as u32, ..header }, payload)
    }

    pub(crate) fn send_as_is(&mut self, header: Header, payload: &[u8]) -> bool {
        self.insist(|link| Ok(link.try_send(header.pack(), payload)? != Sent::Full))
            && self.insist(|link| link.flush())
    }

    /// Announces a blob of `len` bytes for the request `id`, and passes `file` as that.
    pub(crate) fn send_blob(&mut self, id: u32, len: u64, file: impl AsFd) -> bool {
        let header = Header { len: 8, flags: DESCRIPTOR, ..Header::new(Kind::Blob, RequestId(id)) };
        let size = len.to_le_bytes();
        self.insist(|link| Ok(link.try_pass(header.pack(), &size, file.as_fd())? != Sent::Full))
    }

    /// Writes to the socket, past the link. It may be cut short.
    pub(crate) fn send_bytes(&self, bytes: &[u8]) {
        let _ = (&**self.socket).write_all(bytes);
    }

    /// Passes descriptors with no frame.
    pub(crate) fn pass(&self, files: &[BorrowedFd<'_>]) {
        let numbers: Vec<_> = files.iter().map(AsRawFd::as_raw_fd).collect();
        let (byte, rights) = ([IoSlice::new(&[1])], [ControlMessage::ScmRights(&numbers)]);
        let _ = sendmsg::<()>(self.socket.as_raw_fd(), &byte, &rights, MsgFlags::empty(), None);
    }

    /// Waits for the next message, or for the end of the link.
    pub(crate) fn receive(&mut self) -> Result<(Header, Bytes)> {
        let mut body = Bytes::new();
        loop {
            match self.inbox.step(&mut body)? {
                Step::Whole(header) => return Ok((header, body)),
                Step::Partial => {}
                Step::Empty => {
                    if self.inbox.link().arm(false) != WaitFor::Nothing {
                        let readable = PollFd::new(self.socket.as_fd(), PollFlags::POLLIN);
                        let _ = poll(&mut [readable], PollTimeout::NONE);
                    }
                    self.inbox.link().disarm(true);
                }
            }
        }
    }

    fn insist(&mut self, mut attempt: impl FnMut(&mut dyn Sender) -> Result<bool, Broken>) -> bool {
        loop {
            match attempt(&mut *self.sender) {
                Ok(true) => return true,
                Ok(false) if !is_cut(&self.socket) => thread::sleep(BRIEFLY / 100),
                _ => return false,
            }
        }
    }
}

/// Waits for the server to pass a descriptor, and takes a copy that leaves it there for the link.
#[allow(unsafe_code, reason = "nix gives received descriptors as numbers")]
fn peek_descriptor(socket: &Socket) -> File {
    let (mut byte, mut space) = ([0], nix::cmsg_space!(RawFd));
    let mut data = [IoSliceMut::new(&mut byte)];
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut data, Some(&mut space), MsgFlags::MSG_PEEK);
    let Some(ControlMessageOwned::ScmRights(passed)) = message.unwrap().cmsgs().unwrap().next()
    else {
        panic!("the server passed no memory");
    };
    // SAFETY: the kernel has just opened it for us, and nothing else knows of it.
    unsafe { File::from_raw_fd(passed[0]) }
}
