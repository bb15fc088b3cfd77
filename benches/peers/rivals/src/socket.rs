//! Blocking Unix and TCP sockets, with a thread for each connection. Both sides know the size of a
//! message, so they pay for no framing.

use std::io::{self, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread;

use anyhow::Result;
use nix::sys::socket::{setsockopt, sockopt};

use crate::child::{self, Step};
use crate::job::{Entry, Job, Pattern};
use crate::payload;

const LARGE: usize = 64 * 1024;

pub fn serve_unix(job: &Job) -> Result<()> {
    let path = job.folder.join("unix");
    let listener = UnixListener::bind(&path)?;
    child::tell_parent(&path)?;
    serve(job.entry, || enlarge_buffer(listener.accept()?.0, job.entry))
}

pub fn serve_tcp(entry: Entry) -> Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    child::tell_parent(&listener.local_addr()?)?;
    serve(entry, || without_delay(listener.accept()?.0))
}

pub fn call_unix(entry: Entry, address: &str) -> Result<()> {
    child::run_sessions(entry, || {
        session(entry, enlarge_buffer(UnixStream::connect(address)?, entry)?)
    })
}

pub fn call_tcp(entry: Entry, address: &str) -> Result<()> {
    child::run_sessions(entry, || session(entry, without_delay(TcpStream::connect(address)?)?))
}

/// For large messages, asks for as much buffer as the system allows, up to 4 MiB.
fn enlarge_buffer(socket: UnixStream, entry: Entry) -> Result<UnixStream> {
    if entry.size >= LARGE {
        setsockopt(&socket, sockopt::SndBuf, &(4 << 20))?;
    }
    Ok(socket)
}

fn without_delay(socket: TcpStream) -> Result<TcpStream> {
    socket.set_nodelay(true)?;
    Ok(socket)
}

fn serve<S>(entry: Entry, accept: impl Fn() -> Result<S>) -> Result<()>
where
    S: Read + Write + Send + 'static,
{
    loop {
        let socket = accept()?;
        // A failure closes the socket, and the client reports it.
        thread::spawn(move || match entry.pattern {
            Pattern::Stream => stream(entry, socket),
            _ => echo(entry, socket),
        });
    }
}

/// Answers all the requests that have arrived with one write.
fn echo(entry: Entry, mut socket: impl Read + Write) -> io::Result<()> {
    let mut buffer = vec![0; entry.size * entry.depth()];
    loop {
        let len = socket.read(&mut buffer)?;
        if len == 0 {
            return Ok(());
        }
        let whole = len.next_multiple_of(entry.size);
        socket.read_exact(&mut buffer[len..whole])?;
        (0..whole).step_by(entry.size).for_each(|_| entry.load.handler.run());
        socket.write_all(&buffer[..whole])?;
    }
}

fn stream(entry: Entry, mut socket: impl Write) -> io::Result<()> {
    let mut record = vec![0; entry.size];
    (0..).try_for_each(|step| {
        payload::fill(&mut record, step);
        socket.write_all(&record)
    })
}

fn session(entry: Entry, mut socket: impl Read + Write) -> Result<impl Step> {
    let mut message = vec![0; entry.size];
    let ahead = entry.depth() as u64 - 1;
    for step in 0..ahead {
        payload::fill(&mut message, step);
        socket.write_all(&message)?;
    }
    // A buffer saves system calls when several messages arrive together. Otherwise it costs a copy.
    let mut socket = BufReader::with_capacity(if entry.batch() > 1 { LARGE } else { 0 }, socket);
    Ok(move |step| {
        if entry.pattern != Pattern::Stream {
            payload::fill(&mut message, step + ahead);
            socket.get_mut().write_all(&message)?;
        }
        socket.read_exact(&mut message)?;
        payload::check(&message, entry.size, step)
    })
}
