//! Waiting for a server, sharing an address, and sockets that systemd holds.

use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener};
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use nix::sys::signal::Signal;
use ringport::{Client, Token};

use crate::harness::*;

#[test]
fn a_call_waits_for_its_server_or_says_why_there_was_none() {
    let home = Home::new();
    home.run(&["call", "--wait=50ms", "db", "echo", ""])
        .fails(1, &["no server is listening", "--wait", "TIMED_OUT"]);
    let mut call = home.start(&["call", "--wait=1m", "db", "echo", "hello"]);
    let _server = home.start(&["serve", "db"]);
    assert_eq!(call.end().text(), "hello");
}

#[test]
fn sessions_top_and_shutdown_reach_every_member() {
    on_both_links(&["--shared"], |served, entry| {
        let first = served.client(entry, "at-first");
        let address = served.entries.join(",");
        let mut second =
            served.home.start(&["serve", &address, "--shared", "--admin-token-file=admin"]);
        second.await_line("listening on ");
        let other = eventually("a session of the second", || {
            Some(served.client(entry, "at-second"))
                .filter(|it| it.session_id().abs_diff(first.session_id()) > 100_000)
        });
        let admin =
            |arguments: &[&str]| served.home.run(&[arguments, &["--token-file=admin"]].concat());
        let pids = [served.server.child.id(), second.child.id()];
        let listed = admin(&["sessions", entry, "--json"]).json();
        for (client, pid) in [&first, &other].into_iter().zip(pids) {
            let session =
                listed.as_array().unwrap().iter().find(|it| it["id"] == client.session_id());
            assert_eq!(session.unwrap()["member_pid"], pid);
        }
        let pids = pids.map(|pid| pid.to_string());
        let expected = ["MEMBER", "at-first", "at-second", &pids[0], &pids[1]];
        assert_has(&admin(&["sessions", entry]).text(), &expected);
        assert_has(
            &served.home.run(&["top", entry]).text(),
            &[&expected[..], &["2 members"]].concat(),
        );
        for client in [first, other] {
            admin(&["shutdown", entry, &client.session_id().to_string()]).text();
            assert!(client.call("echo", "").is_err());
        }
        served.home.run(&["serve", entry]).fails(1, &["in use"]);
    });
}

#[test]
fn members_refuse_to_split_queues_or_a_graph() {
    let served = Served::new(&["--shared"]);
    served.home.run(&["groups", "send", "db", "jobs", "hello"]).fails(1, &["no queues in common"]);
    served
        .home
        .run(&["serve", "other", "--shared", "--graph=graph.toml"])
        .fails(2, &["--shared", "--graph"]);
}

#[test]
fn systemd_starts_the_server_at_the_first_call_and_hears_on_an_abstract_socket() {
    const ACTIVATOR: &str = "/usr/bin/systemd-socket-activate";
    if !Path::new(ACTIVATOR).exists() {
        assert!(std::env::var("CI").is_err(), "scripts/install-tools installs {ACTIVATOR}");
        return println!("SKIPPED: there is no {ACTIVATOR}");
    }
    let home = Home::new();
    let (path, name) = (home.address_of("db"), home.address_of("notify"));
    let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let notify = format!("--setenv=NOTIFY_SOCKET=@{name}");
    let mut server =
        Running::start(home.program(ACTIVATOR).args(["--listen", &path, &notify, BINARY, "serve"]));
    server.await_log("Listening on");
    assert_eq!(home.run(&["call", "db", "echo", "hello"]).text(), "hello");
    assert_eq!(server.await_line("listening on "), path);
    let mut message = [0; 64];
    let len = manager.recv(&mut message).unwrap();
    assert_eq!(&message[..len], b"READY=1\n");
    server.signal(Signal::SIGTERM);
    assert!(server.end().status.success() && Path::new(&path).exists());
}

/// The test holds the listener, as systemd does between one run of a service and the next.
#[test]
fn no_call_fails_while_the_holder_of_the_socket_restarts_the_server() {
    let home = Home::new();
    let (path, tcp) = (home.address_of("db"), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = format!("tcp://{}", tcp.local_addr().unwrap());
    let listeners: [(_, OwnedFd); 2] =
        [(&path, UnixListener::bind(&path).unwrap().into()), (&port, tcp.into())];
    for (address, listener) in listeners {
        let start = || {
            let script = r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" serve "$1" 3<&0 </dev/null"#;
            let mut command = home.program("sh");
            Running::start(
                command.args(["-c", script, BINARY, address]).stdin(listener.try_clone().unwrap()),
            )
        };
        let options = Client::builder().token(Token::new(TOKEN).unwrap()).connect_timeout(PATIENCE);
        let (mut server, is_over) = (start(), AtomicBool::new(false));
        let client = options.clone().reconnect(true).connect(address).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(Relaxed) {
                    client.call("sleep", "1").unwrap();
                }
            });
            for _ in 0..5 {
                server.await_line("listening on ");
                server.signal(Signal::SIGTERM);
                server.end().text();
                // Even a plain client is not turned away in the gap.
                let plain = scope.spawn(|| options.connect(address)?.call("echo", "queued"));
                server = start();
                assert_eq!(plain.join().unwrap().unwrap(), "queued");
            }
            is_over.store(true, Relaxed);
        });
    }
}
