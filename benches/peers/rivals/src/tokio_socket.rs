//! tokio's Unix sockets on both sides, with a connection and a server task for each caller. Both
//! sides know the size of a message, so they pay for no framing.

use std::io;

use anyhow::Result;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

use crate::job::{Entry, Job};
use crate::tasks::{self, AsyncStep};
use crate::{child, payload};

pub fn serve(job: &Job) -> Result<()> {
    tasks::runtime(job.entry.contestant)?.block_on(async {
        let path = job.folder.join("unix");
        let listener = UnixListener::bind(&path)?;
        child::tell_parent(&path)?;
        loop {
            // A failure closes the socket, and the client reports it.
            tokio::spawn(Connection::new(job.entry, listener.accept().await?.0).echo());
        }
    })
}

pub fn call(entry: Entry, address: &str) -> Result<()> {
    tasks::run(entry, async {
        let mut connections = Vec::new();
        for _ in 0..entry.load.callers {
            connections.push(Connection::new(entry, UnixStream::connect(address).await?));
        }
        Ok(connections)
    })
}

struct Connection {
    /// A read that leaves room in the buffer tells tokio that the socket is empty. That saves it a
    /// failed read for each message.
    socket: BufReader<UnixStream>,
    message: Vec<u8>,
}

impl Connection {
    fn new(entry: Entry, socket: UnixStream) -> Self {
        Self { socket: BufReader::new(socket), message: vec![0; entry.size] }
    }

    async fn echo(mut self) -> io::Result<()> {
        loop {
            self.socket.read_exact(&mut self.message).await?;
            self.socket.write_all(&self.message).await?;
        }
    }
}

impl AsyncStep for Connection {
    async fn take(&mut self, step: u64) -> Result<()> {
        payload::fill(&mut self.message, step);
        self.socket.write_all(&self.message).await?;
        let size = self.socket.read_exact(&mut self.message).await?;
        payload::check(&self.message, size, step)
    }
}
