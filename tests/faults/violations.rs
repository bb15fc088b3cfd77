//! Clients that break the protocol. Only their own sessions may suffer.

use std::fs::File;
use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::thread;

use nix::fcntl::{FallocateFlags, FcntlArg, SealFlag, fallocate, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use ringport::{Code, LinkKind, Shutdown, encode};
use ringport_wire::frame::{DESCRIPTOR, Header, Kind, RequestId, UPLOAD};

use crate::rig::*;
use crate::support::*;

on_both_links!(
    a_violation_ends_only_its_own_session,
    a_violation_frees_a_session_that_waits_in_shutdown,
    a_violation_during_shutdown_is_logged_and_counted,
    random_frames_harm_nobody_else,
);
on_shared_memory!(
    random_writes_to_a_busy_segment_harm_nobody_else,
    a_blob_that_could_change_is_refused_and_the_session_goes_on,
    a_client_cannot_resize_or_seal_its_segment,
);

/// The request that has a sub-channel open, and an upload that nobody reads.
const STREAM: RequestId = RequestId(0);
const UNUSED: RequestId = RequestId(9);

/// What the server logs, and what the client does.
type Violation = (&'static str, fn(&mut Raw));

const ANYWHERE: &[Violation] = &[
    ("no frame is of kind", |raw| {
        raw.send_as_is(Header { len: u32::MAX, ..raw.header(9, "echo") }, &[]);
    }),
    ("a message claims 4294967295 bytes", |raw| {
        raw.send(Header { value: u32::MAX, ..raw.header(9, "echo") }, b"short");
    }),
    ("a message claims 1 bytes", |raw| {
        raw.send(Header { value: 1, ..raw.header(9, "echo") }, b"longer");
    }),
    ("a piece of no message", |raw| _ = raw.send(Header::new(Kind::Piece, UNUSED), b"piece")),
    ("does not continue the message", |raw| {
        raw.send(Header { value: 10, ..raw.header(9, "echo") }, b"five.");
        raw.send(Header::new(Kind::Piece, UNUSED), b"more than five");
    }),
    ("slot is in use", |raw| _ = raw.request(STREAM.0, "echo", b"")),
    ("over the limit", |raw| _ = raw.request(u32::MAX, "echo", b"")),
    ("a client sent Reply", |raw| _ = raw.send(Header::new(Kind::Reply, STREAM), b"")),
    ("a client sent Placed", |raw| _ = raw.send(Header::new(Kind::Placed, STREAM), &[0xff; 4])),
    ("a client sent Shutdown with code 7", |raw| {
        raw.send(Header { code: 7, ..Header::new(Kind::Shutdown, UNUSED) }, b"");
    }),
    ("credit for records that were never sent", |raw| {
        raw.send(Header { value: u32::MAX, ..Header::new(Kind::Credit, STREAM) }, b"");
    }),
    ("a misplaced blob", |raw| _ = raw.send(Header::new(Kind::Blob, UNUSED), b"odd")),
    ("beyond a blob's end", |raw| _ = raw.send(Header::new(Kind::BlobData, UNUSED), b"data")),
    ("another message's id", |raw| {
        raw.send(Header::new(Kind::Blob, UNUSED), &[0; 8]);
        raw.request(UNUSED.0 + 1, "echo", b"");
    }),
    ("another message's id", |raw| {
        raw.send(Header::new(Kind::Blob, UNUSED), &4u64.to_le_bytes());
        raw.send(Header::new(Kind::BlobData, STREAM), b"data");
    }),
    ("descriptor", |raw| {
        raw.send(Header { flags: DESCRIPTOR, ..Header::new(Kind::Blob, UNUSED) }, &[0; 8]);
    }),
];

/// Once the request is answered, its upload's records are ignored instead.
const WHILE_RUNNING: &[Violation] = &[("beyond the stream's window", |raw| {
    let record = Header { value: 1000, ..Header::new(Kind::Record, STREAM) };
    (0..raw.welcome.terms.stream_window / 1000 + 1).for_each(|_| _ = raw.send(record, &[0; 1000]));
})];

const ON_TCP: &[Violation] = &[
    ("no frame is of kind", |raw| raw.send_bytes(&pattern(1, 4096))),
    ("no frame is of kind", |raw| raw.send_bytes(&[0; 16])),
];

const STRAY: &str = "something other than one memfd";
const ON_SHARED_MEMORY: &[Violation] = &[
    ("protocol violation", |raw| overwrite(raw, |len| pattern(1, len))),
    ("protocol violation", |raw| overwrite(raw, |len| vec![0x7f; len])),
    ("too long for the ring", |raw| {
        raw.send_as_is(Header { len: 65_536, ..raw.header(9, "echo") }, &[]);
    }),
    (STRAY, |raw| raw.pass(&[io::pipe().unwrap().0.as_fd()])),
    (STRAY, |raw| raw.pass(&[File::open(folder()).unwrap().as_fd()])),
    (STRAY, |raw| raw.pass(&[File::open("/dev/null").unwrap().as_fd()])),
    (STRAY, |raw| raw.pass(&[UnixStream::pair().unwrap().0.as_fd()])),
    (STRAY, |raw| raw.pass(&[raw.socket.as_fd()])),
    (STRAY, |raw| pass_itself_as_a_wake_up(raw, 0)),
    (STRAY, |raw| pass_itself_as_a_wake_up(raw, 2000)),
    (STRAY, |raw| raw.pass(&[memfd(1).as_fd(); 253])),
    (STRAY, |raw| _ = raw.send_blob(9, 1, io::pipe().unwrap().1)),
    (STRAY, pass_a_socket_that_is_slow_to_close),
    ("belong to no frame", |raw| (0..20).for_each(|_| raw.pass(&[memfd(1).as_fd()]))),
];

fn violations(link: LinkKind, is_running: bool) -> Vec<Violation> {
    let of_link = if link == LinkKind::Tcp { ON_TCP } else { ON_SHARED_MEMORY };
    [ANYWHERE, of_link, if is_running { WHILE_RUNNING } else { &[] }].concat()
}

fn memfd(len: u64) -> File {
    let file = File::from(memfd_create(c"test", MFdFlags::MFD_ALLOW_SEALING).unwrap());
    file.set_len(len).unwrap();
    file
}

/// Writes over the whole segment, and wakes the server.
fn overwrite(raw: &Raw, bytes: fn(usize) -> Vec<u8>) {
    let memory = raw.memory.as_ref().unwrap();
    memory.write_all_at(&bytes(memory.metadata().unwrap().len() as usize), 0).unwrap();
    raw.send_bytes(&[0]);
}

/// Left unread, the descriptor would keep the link open after this client's death.
fn pass_itself_as_a_wake_up(raw: &Raw, bytes_before: usize) {
    const SERVERS_BELL: u64 = 256;
    raw.memory.as_ref().unwrap().write_all_at(&[0; 8], SERVERS_BELL).unwrap();
    raw.send_bytes(&vec![0; bytes_before]);
    raw.pass(&[raw.socket.as_fd()]);
}

/// The last close of this socket blocks for as long as this process lives.
fn pass_a_socket_that_is_slow_to_close(raw: &mut Raw) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut slow = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    slow.set_nonblocking(true).unwrap();
    while slow.write(&[0; 65_536]).is_ok() {}
    socket2::SockRef::from(&slow).set_linger(Some(PATIENCE * 10)).unwrap();
    raw.pass(&[slow.as_fd()]);
    std::mem::forget(listener);
    // If the server is quick, the last close is this one.
    thread::spawn(|| drop(slow));
}

fn a_violation_ends_only_its_own_session(link: LinkKind) {
    commit_each_violation(link, true);
}

fn a_violation_frees_a_session_that_waits_in_shutdown(link: LinkKind) {
    commit_each_violation(link, false);
}

fn a_violation_during_shutdown_is_logged_and_counted(link: LinkKind) {
    let (log, server) = (Log::capture(), serve(link, services()));
    let mut raw = Raw::connect(server.address());
    raw.request(STREAM.0, "manual", b"");
    server.next_responder().open().answer(Ok("with a sub-channel that is never completed"));
    server.shutdown_session(raw.welcome.session, Shutdown::Graceful).unwrap();
    while raw.receive().unwrap().0.kind != Kind::Closed {}
    raw.send(Header::new(Kind::Reply, STREAM), b"");
    server.await_state("vacant");
    log.expect("a client sent Reply");
    assert_eq!(server.stats().sessions_dropped, 1);
}

fn commit_each_violation(link: LinkKind, is_running: bool) {
    let (log, server) = (Log::capture(), serve(link, all_services()));
    let baseline = Baseline::take();
    let bystander = Bystander::join(&server);
    for (index, (cause, _)) in violations(link, is_running).into_iter().enumerate() {
        eprintln!("violation {index}: {cause}");
        let input = (server.address().to_owned(), link, is_running, index);
        let client = spawn(input, |(address, link, is_running, index), parent| {
            let mut raw = Raw::connect(&address);
            // More than a ring holds, so that the server depends on this side's cursor.
            raw.request(1, "zeros", &encode(&(256 * KIB)).unwrap());
            raw.send(Header { flags: UPLOAD, ..raw.header(STREAM.0, "manual") }, b"");
            parent.meet("ready");
            violations(link, is_running)[index].1(&mut raw);
            parent.stay();
        });
        let (request, responder) = server.next_request();
        let (id, records) = (request.session().id(), responder.open());
        let state = || server.sessions().into_iter().find(|s| s.id == id).map(|s| s.state);
        records.write("never read").unwrap();
        if is_running {
            client.meet("ready");
            assert!(records.signals().wait_cancelled(PATIENCE).unwrap());
            log.expect(cause);
            records.answer(Ok(""));
        } else {
            records.answer(Ok(""));
            server.shutdown_session(id, Shutdown::Graceful).unwrap();
            await_eq(|| resources::threads("ringport-worker"), 1);
            assert_eq!(state().unwrap(), "shutdown");
            client.meet("ready");
        }
        await_eq(state, None);
        client.kill();
    }
    bystander.dismiss();
    baseline.await_return();
}

/// Runs `client`, and checks that the server, and another session of it, are none the worse.
fn survive(link: LinkKind, client: fn(String, &Line)) -> Host {
    let (_log, server) = (Log::capture(), serve(link, all_services()));
    let baseline = Baseline::take();
    let bystander = Bystander::join(&server);
    server.visitor(client).join();
    bystander.dismiss();
    server.await_state("vacant");
    baseline.await_return();
    server
}

/// Mostly frames that are nearly right, since those get furthest.
fn random_frame(raw: &Raw, random: &mut fastrand::Rng) -> (Header, Vec<u8>) {
    use Kind::*;
    let services = ["echo", "default_echo", "pooled_echo", "until_cancelled", "endless", "zeros"];
    let mut payload = pattern(random.usize(..1000), [0, 0, 8, 200, 3000][random.usize(..5)]);
    let mut header = raw.header(random.u32(..40), random.choice(services).unwrap());
    let kinds = [Request, Request, Record, Record, End, Complete, Cancel, Cancel, Credit];
    (header.kind, header.flags) = (random.choice(kinds).unwrap(), random.u8(..2));
    header.value = if header.kind == Credit { random.u32(..2) } else { payload.len() as u32 };
    match random.u8(..100) {
        0 => header.kind = random.choice([Reply, Error, Closed, Piece, BlobData, Lane]).unwrap(),
        1 => header.value = random.u32(..) >> random.u32(..32),
        2 => header.code = random.u16(..),
        3 => header.id.0 |= random.u32(..) << 16,
        4 => (header.kind, header.code) = (Shutdown, random.u16(..2)),
        5 => {
            (header.kind, payload) =
                (Blob, (random.u64(..) >> random.u32(..64)).to_le_bytes().into())
        }
        _ => {}
    }
    (header, payload)
}

fn random_frames_harm_nobody_else(link: LinkKind) {
    let server = survive(link, |address, _| {
        for seed in 0..300 {
            let (mut raw, mut random) = (Raw::connect(&address), fastrand::Rng::with_seed(seed));
            for _ in 0..60 {
                let (header, payload) = random_frame(&raw, &mut random);
                raw.send(header, &payload);
            }
            raw.send_as_is(Header { len: u32::MAX, ..raw.header(0, "echo") }, &[]);
            while raw.receive().is_ok() {}
        }
    });
    let stats = server.stats();
    assert!(stats.sessions_dropped > 100 && stats.traffic.errors > 100, "{stats:?}");
}

fn random_writes_to_a_busy_segment_harm_nobody_else(link: LinkKind) {
    let server = survive(link, |address, _| {
        for seed in 0..60 {
            let (mut raw, mut random) = (Raw::connect(&address), fastrand::Rng::with_seed(seed));
            let memory = raw.memory.take().unwrap();
            let len = memory.metadata().unwrap().len();
            raw.request(0, "endless", &[1; 100]);
            // Less than a ring in all, as a server that waits for a lost stamp makes no room.
            for id in 1..100 {
                raw.request(id, "echo", &[2; 100]);
                for _ in 0..20 {
                    let offset = random.u64(..len - 8) >> random.u32(..8);
                    memory.write_all_at(&random.u64(..).to_le_bytes(), offset).unwrap();
                }
                raw.send_bytes(&[0]);
            }
        }
    });
    assert!(server.stats().sessions_dropped > 0);
}

fn a_blob_that_could_change_is_refused_and_the_session_goes_on(link: LinkKind) {
    survive(link, |address, _| {
        let (write, shrink) = (SealFlag::F_SEAL_WRITE, SealFlag::F_SEAL_SHRINK);
        let all = write | shrink | SealFlag::F_SEAL_GROW;
        let mut raw = Raw::connect(&address);
        for (seals, claimed, refusal) in [
            (SealFlag::empty(), 4096, Some(Code::Invalid)),
            (all - write, 4096, Some(Code::Invalid)),
            (all - shrink, 4096, Some(Code::Invalid)),
            ((all - write) | SealFlag::F_SEAL_FUTURE_WRITE, 4096, Some(Code::Invalid)),
            (all, 1 << 20, Some(Code::Invalid)),
            (all, u64::MAX, Some(Code::Busy)),
            (all, 4096, None),
        ] {
            let blob = memfd(4096);
            fcntl(&blob, FcntlArg::F_ADD_SEALS(seals)).unwrap();
            assert!(raw.send_blob(0, claimed, blob) && raw.request(0, "echo", b""));
            let (answer, _) = raw.receive().unwrap();
            let code = (answer.kind != Kind::Reply).then(|| Code::from_number(answer.code));
            assert_eq!(code, refusal, "{seals:?}, {claimed} bytes");
        }
    });
}

fn a_client_cannot_resize_or_seal_its_segment(link: LinkKind) {
    survive(link, |address, _| {
        let mut raw = Raw::connect(&address);
        let memory = raw.memory.take().unwrap();
        let len = memory.metadata().unwrap().len();
        for other in [0, len - 1, len + 1] {
            assert_eq!(memory.set_len(other).unwrap_err().kind(), io::ErrorKind::PermissionDenied);
        }
        fcntl(&memory, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_FUTURE_WRITE)).unwrap_err();
        raw.request(0, "echo", b"still here");
        assert_eq!(raw.receive().unwrap().1[..], *b"still here");

        // Taking the pages away is allowed, and must read as zeros rather than raise SIGBUS.
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        fallocate(&memory, punch, 0, len as i64).unwrap();
        raw.request(0, "echo", b"after the hole");
        raw.send_bytes(&[0]);
        assert_eq!(raw.receive().unwrap().1[..], *b"after the hole");
    });
}
