//! A server in a process of its own, with a client for each link.

use std::io::{self, BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use ringport::{Client, Request, Responder, Server};

const SERVE_AT: &str = "RINGPORT_BENCH_SERVE_AT";

pub(crate) struct Peer {
    pub(crate) clients: Vec<Client>,
    process: Child,
    _folder: tempfile::TempDir,
}

impl Peer {
    /// Runs this program again as the server. In that second process, this does not return.
    pub(crate) fn start() -> Self {
        if let Ok(address) = std::env::var(SERVE_AT) {
            serve(&address);
        }
        let folder = tempfile::tempdir().unwrap();
        let mut process = Command::new(std::env::current_exe().unwrap())
            .args(std::env::args_os().skip(1))
            .env(SERVE_AT, format!("{}/bench,tcp://127.0.0.1:0", folder.path().display()))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let address =
            BufReader::new(process.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let clients = address.split(',').map(|entry| Client::connect(entry).unwrap()).collect();
        Self { clients, process, _folder: folder }
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        // Waiting closes the server's standard input, which is its cue to leave.
        let _ = self.process.wait();
    }
}

fn serve(address: &str) -> ! {
    let echo = |request: Request, responder: Responder| responder.body(request.body());
    let server = Server::builder()
        .inline_service("inline", echo)
        .service("default", echo)
        .service("stream", stream)
        .no_auth(true)
        .listen(address)
        .unwrap();
    println!("{}", server.address());
    let _ = io::copy(&mut io::stdin(), &mut io::sink());
    std::process::exit(0)
}

/// Streams as many records of such a length as the request says.
fn stream(request: Request, responder: Responder) {
    let (count, len): (u64, usize) = request.decode().unwrap();
    let (records, record) = (responder.open(), vec![1; len]);
    let outcome = (0..count).try_for_each(|_| records.write(&record));
    records.answer(outcome.map(|()| ""));
}
