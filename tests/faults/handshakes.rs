//! Peers that are silent, slow, of another version, or of another protocol.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use ringport::{Code, LinkKind};
use ringport_wire::handshake::VERSION;

use crate::rig::*;
use crate::support::*;

on_both_links!(
    a_silent_connection_is_dropped_at_the_deadline,
    a_trickle_of_bytes_buys_no_time,
    more_silent_connections_than_places_keep_nobody_out,
    a_stranger_is_told_what_is_wrong_and_the_server_goes_on,
    a_client_says_what_is_wrong_with_a_strange_server,
);

const DEADLINE: Duration = Duration::from_millis(500);

/// The start of a handshake message with a body of `len` bytes.
fn envelope(version: u16, len: u32) -> Vec<u8> {
    [b"RINGPORT", &version.to_le_bytes()[..], &version.to_le_bytes(), &len.to_le_bytes()].concat()
}

/// All that the server says before it hangs up.
fn last_words(mut socket: &socket2::Socket) -> String {
    let mut words = Vec::new();
    // A server that leaves bytes unread resets the connection after its answer.
    let _ = socket.read_to_end(&mut words);
    String::from_utf8_lossy(&words).into_owned()
}

fn a_silent_connection_is_dropped_at_the_deadline(link: LinkKind) {
    let server = serve(link, services().handshake_timeout(DEADLINE));
    let baseline = Baseline::take();
    let client = server.visitor(|address, _| {
        let start = Instant::now();
        assert!(last_words(&dial(&address)).contains("the handshake timed out"));
        assert!(start.elapsed() >= DEADLINE);
    });
    client.join();
    assert_eq!(server.stats().sessions_refused, 1);
    baseline.await_return();
}

fn a_trickle_of_bytes_buys_no_time(link: LinkKind) {
    let server = serve(link, services().handshake_timeout(DEADLINE));
    let client = server.visitor(|address, _| {
        let socket = dial(&address);
        (&**socket).write_all(&envelope(VERSION, 1000)).unwrap();
        let mut trickle = (0..999).map(|_| {
            thread::sleep(DEADLINE / 10);
            socket.send(&[0])
        });
        assert!(trickle.any(|sent| sent.is_err()), "the server was still listening");
    });
    client.join();
    assert_eq!(server.stats().sessions_refused, 1);
}

fn more_silent_connections_than_places_keep_nobody_out(link: LinkKind) {
    const PLACES: usize = 512;
    const SILENT: usize = 700;
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let server = serve(link, services().handshake_timeout(PATIENCE * 10));
    let baseline = Baseline::take();
    let bystander = Bystander::join(&server);
    let crowd = server.visitor(|address, parent| {
        let sockets: Vec<_> = (0..SILENT).map(|_| dial(&address)).collect();
        await_that(|| sockets.iter().filter(|socket| is_cut(socket)).count() >= SILENT - PLACES);
        parent.meet("the oldest have made way");
        parent.stay();
    });
    crowd.meet("the oldest have made way");
    server.client(|client, _| assert_eq!(client.call("echo", "in").unwrap(), "in")).join();
    await_that(|| resources::threads("ringport-worker") <= PLACES + 1);
    crowd.kill();
    bystander.dismiss();
    baseline.await_return();
}

fn a_stranger_is_told_what_is_wrong_and_the_server_goes_on(link: LinkKind) {
    let (_log, server) = (Log::capture(), serve(link, services()));
    let baseline = Baseline::take();
    let bystander = Bystander::join(&server);
    let stranger = server.visitor(|address, _| {
        let versions =
            format!("client speaks protocol version 99 and the server version {VERSION}");
        for (greeting, answer) in [
            (envelope(99, 0), &*versions),
            (b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n".into(), "does not speak ringport"),
            (envelope(VERSION, u32::MAX), "a handshake of 4294967295 bytes"),
            ([envelope(VERSION, 64), vec![0xfd; 64]].concat(), "protocol violation"),
        ] {
            let socket = dial(&address);
            (&**socket).write_all(&greeting).unwrap();
            let words = last_words(&socket);
            assert!(words.contains(answer), "expected {answer:?} in {words:?}");
        }
    });
    stranger.join();
    bystander.dismiss();
    assert_eq!(server.stats().sessions_refused, 4);
    baseline.await_return();
}

fn a_client_says_what_is_wrong_with_a_strange_server(link: LinkKind) {
    let mut address = fresh_address(link);
    let listener: socket2::Socket = if link == LinkKind::Tcp {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        address = format!("tcp://{}", listener.local_addr().unwrap());
        listener.into()
    } else {
        UnixListener::bind(&address).unwrap().into()
    };
    let client = spawn(address, |address, _| {
        let versions =
            format!("server speaks protocol version 99 and the client version {VERSION}");
        assert_fails(builder().connect(&address), Code::Version, &versions);
        assert_fails(builder().connect(&address), Code::Protocol, "does not speak ringport");
        assert_fails(builder().connect(&address), Code::Protocol, "4294967295 bytes");
        let impatient = builder().connect_timeout(DEADLINE);
        assert_fails(impatient.connect(&address), Code::TimedOut, "the handshake timed out");
    });
    let http = b"HTTP/1.1 400 Bad Request\r\n\r\n".to_vec();
    for answer in [envelope(99, 0), http, envelope(VERSION, u32::MAX), Vec::new()] {
        let (mut socket, _) = listener.accept().unwrap();
        socket.write_all(&answer).unwrap();
        last_words(&socket);
    }
    client.join();
}
