//! `ringport call`.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;
use std::sync::mpsc::{self, Receiver};

use nix::sys::signal::Signal;
use ringport::{Error, Responder, Server, Token};

use crate::harness::*;

/// Runs `test` on each link of a server whose service `held` leaves the answering to the test.
fn with_held_service(test: impl Fn(&Home, &str, &Receiver<Responder>)) {
    let (home, (sender, responders)) = (Home::new(), mpsc::channel());
    let server = Server::builder()
        .token(Token::new(TOKEN).unwrap())
        .service("held", move |_, responder| sender.send(responder).unwrap())
        .listen(&home.address_of(BOTH_LINKS))
        .unwrap();
    server.address().split(',').for_each(|entry| test(&home, entry, &responders));
}

#[test]
fn text_and_stdin_come_back_byte_for_byte() {
    on_both_links(&[], |Served { home, .. }, entry| {
        for text in [&b"hello"[..], b"", b"-v", b"\xff\xfe\r\n"] {
            let mut command = home.command(&["call", entry, "echo", "--"]);
            command.arg(OsStr::from_bytes(text)).stdin(input(b"not this"));
            assert_eq!(Running::start(&mut command).end().bytes(), text);
        }
        let body: Vec<u8> = (0..3_000_000_u32).map(|index| (index % 253) as u8).collect();
        let mut command = home.command(&["call", entry, "echo"]);
        assert!(Running::start(command.stdin(input(&body))).end().bytes() == body);
    });
}

#[test]
fn a_long_stream_arrives_whole() {
    let expected: String = (1..=100_000).map(|number| format!("{number}\n")).collect();
    on_both_links(&[], |Served { home, .. }, entry| {
        assert!(home.run(&["call", entry, "count", "100000"]).text() == expected);
    });
}

#[test]
fn a_record_is_written_before_the_next_exists_and_the_reply_comes_last() {
    with_held_service(|home, entry, responders| {
        let mut call = home.start(&["call", entry, "held", ""]);
        let records = responders.recv_timeout(PATIENCE).unwrap().open();
        records.write("first\n").unwrap();
        call.await_line("first");
        records.write("second\n").unwrap();
        let responder = records.close();
        call.await_line("second");
        responder.body("reply");
        assert_eq!(call.end().text(), "first\nsecond\nreply");
    });
}

#[test]
fn a_failed_stream_keeps_its_records_and_the_servers_message_is_escaped() {
    with_held_service(|home, entry, responders| {
        let mut call = home.start(&["call", entry, "held", ""]);
        let records = responders.recv_timeout(PATIENCE).unwrap().open();
        records.write("kept").unwrap();
        records.answer(Err::<&str, _>(Error::failed("one\ntwo\x1b[2J")));
        let ended = call.end();
        ended.fails(1, &[r"one\ntwo\u{1b}[2J", "[FAILED]"]);
        assert_eq!(ended.stdout, b"kept");
    });
}

#[test]
fn verbose_names_the_link_and_the_reason_for_a_fallback() {
    let Served { home, entries: [_, tcp], server: _server } = Served::new(&[]);
    let direct = home.run(&["call", "-v", &format!("db,{tcp}"), "echo", "x"]);
    assert_has(&direct.stderr, &["over shared memory (shm)"]);
    let fallen = home.run(&["call", "-v", &format!("absent,{tcp}"), "echo", "x"]);
    assert_has(&fallen.stderr, &["`absent`: no server is listening", "over tcp"]);
    assert_eq!([direct.stdout, fallen.stdout], [b"x"; 2]);
}

#[test]
fn metadata_is_sent_and_verbose_shows_headers_and_trailers_as_text() {
    let home = Home::new();
    let server = Server::builder().service("label", |request, mut responder| {
        responder.add_header("seen", request.metadata().get("key").unwrap()).unwrap();
        responder.add_trailer("raw-bin", b"\xff").unwrap();
        responder.error(Error::failed("as ever"));
    });
    let server =
        server.token(Token::new(TOKEN).unwrap()).listen(&home.address_of(BOTH_LINKS)).unwrap();
    for entry in server.address().split(',') {
        let ended = home.run(&["call", "-v", "--metadata", "Key=a=\x1b[2J", entry, "label", ""]);
        assert_has(
            &ended.stderr,
            &["header seen: a=\\u{1b}[2J", "trailer raw-bin: \\xff", "as ever"],
        );
        home.run(&["call", "--metadata", "key", entry, "label", ""]).fails(2, &["NAME=VALUE"]);
    }
}

#[test]
fn compression_is_used_if_it_is_asked_for_and_offered() {
    let body = "again and ".repeat(300_000);
    let call = |home: &Home, entry: &str, flag, verdict| {
        let mut command = home.command(&["call", flag, entry, "echo", "-v"]);
        let ended = Running::start(command.stdin(input(body.as_bytes()))).end();
        assert_has(&ended.stderr, &[verdict]);
        assert!(ended.stdout == body.as_bytes());
    };
    on_both_links(&[], |Served { home, .. }, entry| {
        call(home, entry, "--compress", "stages in force: zstd");
        call(home, entry, "--compress=deflate", "stages in force: deflate");
        call(home, entry, "--timeout=1h", "no stages");
    });
    call(&Served::new(&["--no-compression"]).home, "db", "--compress", "no stages");
    Home::new().run(&["call", "--compress=gzip", "db", "echo"]).fails(2, &["zstd or deflate"]);
}

#[test]
fn ctrl_c_cancels_the_request_and_exits_130() {
    on_both_links(&[], |served, entry| {
        let mut call = served.home.start(&["call", entry, "sleep", FOR_EVER]);
        served.await_state(None, "p1");
        call.signal(Signal::SIGINT);
        call.end().fails(130, &["interrupted"]);
    });
}

#[test]
fn a_second_ctrl_c_does_not_wait_for_the_answer() {
    with_held_service(|home, entry, responders| {
        let mut call = home.start(&["call", entry, "held", ""]);
        let responder = responders.recv_timeout(PATIENCE).unwrap();
        call.signal(Signal::SIGINT);
        assert_eq!(responder.signals().wait_cancelled(PATIENCE), Ok(true));
        assert_eq!(call.child.try_wait().unwrap(), None);
        call.signal(Signal::SIGINT);
        assert_eq!(call.end().status.code(), Some(130));
        responder.error(Error::cancelled());
    });
}

#[test]
fn a_timeout_ends_a_slow_request_and_an_endless_stream() {
    on_both_links(&[], |Served { home, .. }, entry| {
        for service in ["sleep", "count"] {
            let mut command = home.command(&["call", "--timeout=200ms", entry, service, FOR_EVER]);
            let ended = Running::start_with(&mut command, Some(Stdio::null())).end();
            ended.fails(1, &["[TIMED_OUT]"]);
        }
    });
}

#[test]
fn a_closed_stdout_ends_quietly_and_a_full_one_does_not() {
    on_both_links(&[], |Served { home, .. }, entry| {
        let mut command = home.command(&["call", entry, "count", FOR_EVER]);
        let mut call = Running::start_with(&mut command, Some(Stdio::piped()));
        assert_eq!(call.head(4), b"1\n2\n");
        assert_eq!(call.end().text(), "");

        let full = File::options().write(true).open("/dev/full").unwrap();
        let mut command = home.command(&["call", entry, "echo", "x"]);
        Running::start_with(&mut command, Some(full.into())).end().fails(1, &["write to stdout"]);
    });
}

#[test]
fn an_unknown_service_is_refused_without_waiting_for_stdin() {
    on_both_links(&[], |Served { home, .. }, entry| {
        let mut command = home.command(&["call", entry, "ehco"]);
        Running::start(command.stdin(Stdio::piped()))
            .end()
            .fails(1, &["ehco", "count, echo, groups, sleep"]);
    });
}

#[test]
fn a_server_that_is_absent_or_dies_is_reported_with_the_cure() {
    let absent = Home::new().run(&["call", "one,two", "echo", "x"]);
    absent.fails(1, &["`one`", "`two`", "ringport serve"]);
    on_both_links(&[], |served, entry| {
        let mut call = served.home.start(&["call", entry, "sleep", FOR_EVER]);
        served.await_state(None, "p1");
        served.server.signal(Signal::SIGKILL);
        call.end().fails(1, &["connection lost", "still running"]);
    });
}
