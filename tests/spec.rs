//! The specification is enough to talk to a real server: its golden bytes work as they are, and so
//! does its example client, which shares no code with ringport.

use ringport_golden as hex;

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use ringport::{Code, Error, Limits, Request, Responder, Server, Token};
use ringport_ipc::socket;
use ringport_wire::Deadline;
use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(60);
const TOKEN: &str = "secret";
/// Lengths that take every path: empty, one frame, pieces, the lane, and too long for the lane.
const RECORD_LENGTHS: [usize; 8] = [0, 1, 1000, 1001, 2048, 8192, 8193, 70_000];

fn holds_in_time(mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        if Instant::now() > deadline {
            return false;
        }
        thread::sleep(Duration::from_millis(2));
    }
    true
}

fn echo(request: Request, responder: Responder) {
    responder.body(request.body());
}

fn pattern(len: usize, salt: usize) -> Vec<u8> {
    (0..len).map(|index| ((index + salt) % 251) as u8).collect()
}

fn records() -> impl Iterator<Item = Vec<u8>> {
    (0..200).map(|number| pattern(RECORD_LENGTHS[number % RECORD_LENGTHS.len()], number))
}

/// A server with small rings and windows, and the entries by which the example client can reach it.
struct Fixture {
    _server: Server,
    folder: TempDir,
    entries: Vec<String>,
}

impl Fixture {
    fn new() -> Self {
        let (folder, mut limits) = (tempfile::tempdir().unwrap(), Limits::default());
        (limits.ring_size, limits.stream_window) = (4096, 16 << 10);
        let server = Server::builder()
            .limits(limits)
            .token(Token::new(TOKEN).unwrap())
            .inline_service("echo", echo)
            .service("fail", |_, responder| responder.error(Error::new(Code::NotFound, "gone")))
            .service("stream", |_, responder| {
                let channel = responder.open();
                let outcome = records().try_for_each(|record| channel.write(record));
                channel.answer(outcome.map(|()| "done"));
            })
            .listen(&format!("tcp://127.0.0.1:0,{}/db", folder.path().display()))
            .unwrap();
        let mut entries = vec![server.address().split(',').next().unwrap().to_owned()];
        // The example's rings rely on this processor's ordering of memory.
        entries.extend(cfg!(target_arch = "x86_64").then(|| "db".into()));
        Self { _server: server, folder, entries }
    }

    /// Runs the example client, and returns its output, or its complaint if it fails.
    fn run(&self, entry: &str, token: &str, service: &str, body: &[u8]) -> Result<Vec<u8>, String> {
        let [input, output, errors] = ["in", "out", "err"].map(|n| self.folder.path().join(n));
        fs::write(&input, body).unwrap();
        let mut child = Command::new("python3")
            .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/spec/example-client.py"))
            .args([entry, service])
            .env("RINGPORT_DIR", self.folder.path())
            .env("RINGPORT_TOKEN", token)
            .stdin(File::open(&input).unwrap())
            .stdout(File::create(&output).unwrap())
            .stderr(File::create(&errors).unwrap())
            .spawn()
            .expect("this test needs python3");
        if !holds_in_time(|| child.try_wait().unwrap().is_some()) {
            child.kill().unwrap();
        }
        match child.wait().unwrap() {
            status if status.success() => Ok(fs::read(output).unwrap()),
            status => Err(format!("{entry}: {status}: {}", fs::read_to_string(errors).unwrap())),
        }
    }
}

#[test]
fn the_example_client_makes_calls_of_any_size_on_both_links() {
    let fixture = Fixture::new();
    for entry in &fixture.entries {
        for body in [0, 5, 300_000].map(|len| pattern(len, 0)) {
            let reply = fixture.run(entry, TOKEN, "echo", &body).unwrap();
            assert!(reply == body, "{entry}: the echo of {} bytes differs", body.len());
        }
    }
}

#[test]
fn the_example_client_reads_a_stream_of_many_windows_on_both_links() {
    let fixture = Fixture::new();
    let expected: Vec<_> = records().flatten().chain(*b"done").collect();
    for entry in &fixture.entries {
        let output = fixture.run(entry, TOKEN, "stream", b"").unwrap();
        assert!(output == expected, "{entry}: the records differ");
    }
}

#[test]
fn the_example_client_reads_errors_and_refusals() {
    let fixture = Fixture::new();
    for entry in &fixture.entries {
        let complaint = fixture.run(entry, TOKEN, "fail", b"").unwrap_err();
        assert!(complaint.contains("error 10: 'gone'"), "{complaint}");
    }
    let complaint = fixture.run(&fixture.entries[0], "wrong", "echo", b"").unwrap_err();
    assert!(complaint.contains("error 9: 'the token is wrong"), "{complaint}");
}

#[test]
fn golden_requests_in_a_ring_leave_the_golden_segment() {
    const RING_TO_SERVER: std::ops::Range<usize> = 4096..8192;
    const STAMPS: [usize; 2] = [7168, 8128];
    const CLIENT_BELL: u64 = 384;
    let handshake = hex::examples(include_str!("../spec/golden/handshake.hex"));
    let golden = &hex::examples(include_str!("../spec/golden/segment.hex"))["segment"];

    let (folder, mut limits) = (tempfile::tempdir().unwrap(), Limits::default());
    limits.ring_size = 4096;
    let builder = Server::builder().limits(limits).inline_service("echo", echo);
    let server = builder.listen(&format!("{}/db", folder.path().display())).unwrap();

    let mut stream = UnixStream::connect(server.address()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(&handshake["hello"]).unwrap();
    let mut welcome = vec![0; handshake["welcome"].len()];
    stream.read_exact(&mut welcome).unwrap();
    assert_eq!(welcome, handshake["welcome"]);
    let same_socket = socket::share(stream.try_clone().unwrap().into());
    let segment = socket::await_descriptor(&same_socket, Deadline::after(PATIENCE));
    let segment = File::from(segment.unwrap());
    assert_eq!(segment.metadata().unwrap().len(), golden.len() as u64);

    let mut unstamped = golden.clone();
    STAMPS.into_iter().for_each(|at| unstamped[at..at + 8].fill(0));
    segment.write_all_at(&unstamped[RING_TO_SERVER], RING_TO_SERVER.start as u64).unwrap();
    segment.write_all_at(&[1], CLIENT_BELL).unwrap();
    for at in STAMPS {
        segment.write_all_at(&golden[at..at + 8], at as u64).unwrap();
    }
    stream.write_all(&[0]).unwrap();

    let mut wake_up = [0xff];
    stream.read_exact(&mut wake_up).unwrap();
    assert_eq!(wake_up, [0]);
    let first_difference = || {
        let mut image = vec![0; golden.len()];
        segment.read_exact_at(&mut image, 0).unwrap();
        image.iter().zip(golden).position(|(found, expected)| found != expected)
    };
    assert!(holds_in_time(|| first_difference().is_none()), "at {:?}", first_difference());
}
