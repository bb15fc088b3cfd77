//! What `serve` tells its operators: the log, the metrics and the service manager.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixDatagram;

use nix::sys::signal::Signal;
use ringport::{Client, Token};

use crate::harness::*;

const SCRAPE: &[u8] = b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n";

/// A server, and the `HOST:PORT` of its metrics.
fn exporting(options: &[&str]) -> (Served, String) {
    let served = Served::new(&[&["--metrics", "127.0.0.1:0"], options].concat());
    let line = served.server.await_log("metrics on http://");
    (served, line.split('/').nth(2).unwrap().into())
}

fn send(place: &str, bytes: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(place).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).and_then(|()| stream.write_all(bytes)).unwrap();
    stream
}

/// All that comes before the server hangs up.
fn response(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

#[test]
fn a_peers_text_stays_in_its_line_and_no_token_is_logged() {
    let label = "a\nFORGED\x1b[2J\u{9b}\u{202e}\"";
    for format in ["text", "json"] {
        let (mut served, _) = exporting(&["--log-level=debug", "--log-format", format]);
        let connect = |token| {
            let client = Client::builder().label(label).token(Token::new(token).unwrap());
            client.connect(&served.entries[1]).is_ok()
        };
        assert_eq!([TOKEN, ADMIN_TOKEN, "mistaken"].map(connect), [true, true, false]);
        served.server.signal(Signal::SIGTERM);
        let log = served.server.end().stderr;
        assert_has(&log, &["FORGED", "refused a connection", "draining"]);
        for line in log.lines() {
            assert!(!line.contains(|c: char| c.is_control() || c == '\u{202e}'), "{line:?}");
            assert!(![TOKEN, ADMIN_TOKEN, "mistaken"].iter().any(|token| line.contains(token)));
            assert_eq!(line.contains("FORGED"), line.contains("session opened"), "{line}");
            if format == "json" {
                let event: serde_json::Value = serde_json::from_str(line).unwrap();
                assert!(["timestamp", "level", "message"].iter().all(|key| event[key].is_string()));
            }
        }
    }
}

#[test]
fn the_metrics_count_what_clients_did_and_last_through_the_drain() {
    let (served, place) = exporting(&["--drain-timeout=1h"]);
    let client = served.client(&served.entries[0], "test");
    client.call("echo", "12345").unwrap();
    client.call("sleep", "x").unwrap_err();
    let _running = client.submit("sleep", FOR_EVER).unwrap();
    Client::builder().token(Token::new("wrong").unwrap()).connect(&served.entries[1]).unwrap_err();
    let expected = [
        "HTTP/1.1 200 OK\r\nContent-Type: text/plain; version=0.0.4",
        "# TYPE ringport_sessions gauge\nringport_sessions 1\n",
        "# TYPE ringport_requests_total counter\nringport_requests_total 3\n",
        "\nringport_sessions_opened_total 1\n",
        "\nringport_sessions_refused_total 1\n",
        "\nringport_sessions_dropped_total 0\n",
        "\nringport_request_errors_total 1\n",
        "\nringport_requests_running 1\n",
        "\nringport_received_bytes_total 21\n",
        "\nringport_sent_bytes_total 5\n",
    ];
    eventually("the counts", || {
        let page = response(send(&place, SCRAPE));
        expected.iter().all(|phrase| page.contains(phrase)).then_some(())
    });
    served.server.signal(Signal::SIGTERM);
    served.server.await_log("waiting for requests");
    assert_has(&response(send(&place, SCRAPE)), &["\nringport_requests_running 1\n"]);
}

#[test]
fn what_is_not_a_scrape_gets_the_status_that_says_why() {
    let (_served, place) = exporting(&[]);
    let endless = format!("{:a<8192}", "GET /metrics HTTP/1.1\r\nCookie: ");
    for (request, status) in [
        ("GET / HTTP/1.0\r\n\r\n", "404"),
        ("POST /metrics HTTP/1.1\r\n\r\n", "405"),
        ("\x16\x03\x01\0", "400"),
        (&endless, "431"),
        ("GET /metrics?a=b HTTP/1.0\n\n", "200"),
    ] {
        assert_eq!(&response(send(&place, request.as_bytes()))[9..12], status);
    }
    assert!(response(send(&place, b"HEAD /metrics HTTP/1.1\r\n\r\n")).ends_with("\r\n\r\n"));
}

#[test]
fn silent_and_slow_http_clients_are_bounded_and_hold_nothing_up() {
    let (mut served, place) = exporting(&[]);
    let silent: Vec<_> = (0..100).map(|_| send(&place, b"")).collect();
    let mut slow = send(&place, &SCRAPE[..9]);
    assert_has(&response(send(&place, SCRAPE)), &["200 OK"]);
    slow.write_all(&SCRAPE[9..]).unwrap();
    assert_has(&response(slow), &["200 OK"]);
    let is_open = |mut stream: &TcpStream| {
        stream.set_nonblocking(true).unwrap();
        stream.read(&mut [0]).is_err_and(|cause| cause.kind() == ErrorKind::WouldBlock)
    };
    assert!(silent.iter().filter(|stream| is_open(stream)).count() <= 64);
    assert_eq!(served.home.run(&["call", "db", "echo", "alive"]).text(), "alive");

    assert_eq!(response(send(&place, b"GET")), "");
    let _stalled = send(&place, b"GET");
    served.server.signal(Signal::SIGTERM);
    assert_eq!(served.server.end().status.code(), Some(0));
}

#[test]
fn a_metrics_port_that_cannot_be_had_stops_the_start() {
    let (home, taken) = (Home::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let place = taken.local_addr().unwrap().to_string();
    let ended = home.run(&["serve", "--metrics", &place]);
    ended.fails(1, &[&place, "free port"]);
    assert!(ended.stdout.is_empty() && home.is_empty());
    home.run(&["serve", "--metrics", "9400"]).fails(2, &["HOST:PORT"]);
}

#[test]
fn the_service_manager_hears_of_readiness_and_of_the_drain() {
    let home = Home::new();
    let manager = UnixDatagram::bind(home.address_of("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = || {
        let mut message = [0; 64];
        let len = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).into_owned()
    };
    let mut command = home.command(&["serve", "db", "--drain-timeout=1h"]);
    command.env("NOTIFY_SOCKET", home.address_of("notify"));
    let mut server = Running::start(&mut command);
    assert_eq!(hear(), "READY=1\n");
    let client = Client::connect(&home.address_of("db")).unwrap();
    let running = client.submit("sleep", FOR_EVER).unwrap();
    client.call("echo", "").unwrap();

    // A server that cannot listen says nothing, so the next message is the first one's.
    Running::start(&mut command).end().fails(1, &["in use"]);
    server.signal(Signal::SIGTERM);
    assert_eq!(hear(), "STOPPING=1\n");
    assert_eq!(server.child.try_wait().unwrap(), None);
    drop(running);
    assert_eq!(server.end().status.code(), Some(0));
}
