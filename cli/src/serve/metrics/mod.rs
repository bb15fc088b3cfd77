//! Prometheus metrics over HTTP.
//!
//! One thread serves every connection and waits on none, so a client that is slow, silent or not
//! speaking HTTP takes up one connection slot for a few seconds, and holds nothing up.
//!
//! `httparse` reads the requests. The servers that need no runtime, such as `tiny_http`, give each
//! connection a thread, which a slow client then keeps.

mod page;

use std::collections::VecDeque;
use std::io::{self, ErrorKind, PipeReader, PipeWriter, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use ringport_endpoint::Server;
use ringport_wire::Error;

use crate::failure::{Failure, Outcome};
use crate::log;

/// The value of `--metrics` that turns them off, so that the flag can override a config file.
pub(super) const OFF: &str = "off";

/// Connections that are waiting for the rest of their request. The oldest makes way for a new one.
const MAX_CONNECTIONS: usize = 64;
/// Bytes in a request's line and headers.
const MAX_REQUEST: usize = 8 << 10;
/// Headers in a request.
const MAX_HEADERS: usize = 100;
/// How long a connection has to send its request.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// How long to leave the listener alone when it fails, as it does without a spare descriptor.
const BACK_OFF: Duration = Duration::from_millis(50);

/// Checks the form of `HOST:PORT`.
pub(super) fn parse_address(text: &str) -> Result<String, &'static str> {
    let is_host_and_port = |(host, port): (&str, &str)| {
        !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok()
    };
    let is_valid = text == OFF || text.rsplit_once(':').is_some_and(is_host_and_port);
    is_valid.then(|| text.into()).ok_or("write HOST:PORT, such as 127.0.0.1:9400, or off")
}

/// A port that is bound and not served yet.
pub(super) struct Exporter(TcpListener);

struct Connection {
    stream: TcpStream,
    request: Vec<u8>,
    deadline: Instant,
}

impl Exporter {
    pub(super) fn bind(address: &str) -> Outcome<Self> {
        let bound = TcpListener::bind(address);
        let bound = bound.and_then(|listener| listener.set_nonblocking(true).map(|()| listener));
        bound.map(Self).map_err(|cause| {
            let error = Error::system(format_args!("serve metrics on `{address}`"), cause);
            Failure::with_cure(&error, "give --metrics a free port on an address of this machine")
        })
    }

    /// Serves until what this returns is dropped.
    pub(super) fn start<'scope>(
        self,
        scope: &'scope Scope<'scope, '_>,
        server: &'scope Server,
    ) -> Outcome<PipeWriter> {
        let start = || {
            let (address, (stop, keep_going)) = (self.0.local_addr()?, io::pipe()?);
            let thread = thread::Builder::new().name("ringport-metrics".into());
            thread.spawn_scoped(scope, move || self.serve(&stop, server))?;
            tracing::info!(target: log::ALWAYS, "metrics on http://{address}/metrics");
            io::Result::Ok(keep_going)
        };
        Ok(start().map_err(|cause| Error::system("start to serve metrics", cause))?)
    }

    fn serve(&self, stop: &PipeReader, server: &Server) {
        let mut waiting = VecDeque::<Connection>::new();
        loop {
            let streams = waiting.iter().map(|connection| connection.stream.as_fd());
            let sources = [stop.as_fd(), self.0.as_fd()].into_iter().chain(streams);
            let mut sources: Vec<_> =
                sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
            let timeout = waiting.front().map_or(PollTimeout::NONE, Connection::time_left);
            if poll(&mut sources, timeout).is_err() {
                thread::sleep(BACK_OFF);
            }
            let ready: Vec<_> = sources.iter().map(|source| source.any() != Some(false)).collect();
            if ready[0] {
                return;
            }
            let (mut has_input, now) = (ready[2..].iter(), Instant::now());
            waiting.retain_mut(|connection| {
                let is_over = has_input.next() == Some(&true) && connection.advance(server);
                !is_over && now < connection.deadline
            });
            // Accept only one for each poll, so that a flood cannot push out a request unread.
            match self.accept() {
                Ok(connection) => waiting.push_back(connection),
                Err(cause) if cause.kind() == ErrorKind::WouldBlock || !ready[1] => {}
                Err(_) => thread::sleep(BACK_OFF),
            }
            if waiting.len() > MAX_CONNECTIONS {
                waiting.pop_front();
            }
        }
    }

    fn accept(&self) -> io::Result<Connection> {
        let (stream, _) = self.0.accept()?;
        stream.set_nonblocking(true)?;
        Ok(Connection { stream, request: Vec::new(), deadline: Instant::now() + REQUEST_TIMEOUT })
    }
}

impl Connection {
    /// Rounded up, so that the deadline has passed when a wait ends.
    fn time_left(&self) -> PollTimeout {
        let left = self.deadline.saturating_duration_since(Instant::now());
        PollTimeout::from(left.as_millis() as u16 + 1)
    }

    /// Reads what has come, and answers if that is enough. Returns whether the connection is over.
    fn advance(&mut self, server: &Server) -> bool {
        let room = (MAX_REQUEST - self.request.len()) as u64;
        let read = (&self.stream).take(room).read_to_end(&mut self.request);
        let Some(response) = respond(&self.request, server) else {
            return !read.is_err_and(|cause| cause.kind() == ErrorKind::WouldBlock);
        };
        // A response is smaller than the least send buffer, so this does not have to wait.
        let _ = self.stream.write_all(response.as_bytes());
        true
    }
}

/// The response to `bytes`, or `None` if they are only the start of a request.
fn respond(bytes: &[u8], server: &Server) -> Option<String> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let parsed = request.parse(bytes).map(|status| status.is_complete());
    let path = request.path.and_then(|target| target.split('?').next());
    let error_page = |status| (status, "text/plain", "GET /metrics is all that there is\n".into());
    let (status, kind, body) = match (parsed, request.method, path) {
        (Ok(false), ..) if bytes.len() < MAX_REQUEST => return None,
        (Ok(false), ..) => error_page("431 Request Header Fields Too Large"),
        (Err(_), ..) => error_page("400 Bad Request"),
        (_, Some("GET" | "HEAD"), Some("/metrics")) => {
            ("200 OK", page::CONTENT_TYPE, page::render(&server.stats()))
        }
        (_, Some("GET" | "HEAD"), _) => error_page("404 Not Found"),
        _ => error_page("405 Method Not Allowed"),
    };
    let (length, body) = (body.len(), if request.method == Some("HEAD") { "" } else { &body });
    Some(format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n{body}"
    ))
}
