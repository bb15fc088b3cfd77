//! The limits and times of `serve`, and its config file.

use std::fs;
use std::io::Read;
use std::net::TcpStream;

use ringport::{Client, Code, Token};

use crate::harness::*;

#[test]
fn the_limit_flags_bind_clients() {
    on_both_links(&["--max-message", "2KiB", "--max-sessions", "1"], |served, entry| {
        let client = served.client(entry, "test");
        assert_eq!(client.call("echo", [7; 2048]).unwrap().len(), 2048);
        assert_eq!(client.call("echo", [7; 2049]).unwrap_err().code(), Code::TooLarge);
        served.home.run(&["call", entry, "echo", ""]).fails(1, &["max_sessions of 1", "[BUSY]"]);
    });
    Home::new().run(&["serve", "--ring-size=5000"]).fails(1, &["power of two"]);
    Home::new().run(&["serve", "--max-message=big"]).fails(2, &["'big'", "64KiB"]);
}

#[test]
fn the_idle_timeout_ends_a_quiet_session() {
    let served = Served::new(&["--idle-timeout", "50ms", "-v"]);
    let _client = served.client(&served.entries[0], "test");
    served.server.await_log("an idle session expires");
}

#[test]
fn the_handshake_timeout_is_the_one_given() {
    let served = Served::new(&["--handshake-timeout", "1ms"]);
    let patient = Served::new(&["--handshake-timeout", "1h"]);
    let [mut waiting, mut dropped] = [&patient, &served]
        .map(|served| TcpStream::connect(&served.entries[1]["tcp://".len()..]).unwrap());
    dropped.set_read_timeout(Some(PATIENCE)).unwrap();
    dropped.read_to_end(&mut Vec::new()).unwrap();
    waiting.set_nonblocking(true).unwrap();
    assert_eq!(waiting.read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}

#[test]
fn a_config_reads_the_same_however_it_was_saved_and_its_paths_start_beside_it() {
    let text =
        "address = \"./db,tcp://127.0.0.1:0\"\ntoken-file = \"clé\"\nmax_message = \"1KiB\"\n";
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for contents in [text.into(), windows.into_bytes(), utf16] {
        let home = Home::new();
        fs::create_dir(home.path().join("etc")).unwrap();
        home.write("etc/clé", "beside");
        home.write("etc/config", contents);
        let mut server = home.start(&["serve", "--config", "etc/config"]);
        let tcp = server.await_line("listening on etc/./db,");
        assert_eq!(home.run(&["call", "etc/db", "echo", "in"]).text(), "in");
        let client = Client::builder().token(Token::new("beside").unwrap()).connect(&tcp).unwrap();
        assert_eq!(client.call("echo", [0; 1025]).unwrap_err().code(), Code::TooLarge);
    }
}

#[test]
fn flags_win_over_the_config_and_leave_the_rest_of_it() {
    let home = Home::new();
    let config = "address = 'other'\nmax-message = 1024\nmax-sessions = 1\nno-board = true\n\
        no-auth = true\nlog-level = 'error'\nmetrics = '127.0.0.1:0'";
    home.write("config", config);
    home.write("token", "flag");
    let flags = ["--config=config", "--max-message=2KiB", "--no-board=false", "-vv"];
    let served =
        Served::in_home(home, &[&flags[..], &["--token-file=token", "--metrics=off"]].concat());
    let client = served.client(&served.entries[0], "test");
    assert!(client.call("echo", [0; 2048]).is_ok());
    served.home.run(&["call", "db", "echo", ""]).fails(1, &["[BUSY]"]);
    served.home.run(&["call", &served.entries[1], "echo", ""]).fails(1, &["token is wrong"]);
    assert_has(&served.home.run(&["top", "db"]).text(), &["1 open"]);
    served.server.await_log("session opened");
    assert!(!served.server.stderr().contains("metrics"));
}

#[test]
fn a_mistake_in_a_config_is_named_with_its_line() {
    let mistakes: [(&str, &[&str]); 15] = [
        ("max-sesions = 5", &["unknown key `max-sesions`", "nearest is `max-sessions`"]),
        ("Address = 'db'", &["nearest is `address`"]),
        ("token = 'hunter2'", &["nearest is `token-file`"]),
        ("token = hunter2", &["in quotes"]),
        ("\"a\\nb\" = 1", &[r"`a\nb`"]),
        ("max-message = 'big'", &["`max-message`", "`big`", "64KiB"]),
        ("max-message = 1", &["from 1024"]),
        ("max-sessions = -1", &["whole number"]),
        ("max-sessions = [1, 2]", &["array"]),
        ("insecure = 'maybe'", &["`insecure`", "true, false"]),
        ("log-level = 'loud'", &["'loud'", "debug"]),
        ("allow-uid = ['no-such-user']", &["no user `no-such-user`"]),
        ("address = 'localhost:1'", &["write tcp://localhost:1"]),
        ("drain_timeout = 2", &["set twice"]),
        ("[limits]\nmax-sessions = 1", &["no sections"]),
    ];
    let home = Home::new();
    for (setting, phrases) in mistakes {
        home.write("config", format!("# é\r\ndrain-timeout = 1\r\n{setting}\r\n"));
        let ended = home.run(&["serve", "--config=config"]);
        ended.fails(1, &[&["`config`, line 3: "], phrases].concat());
        assert!(ended.stdout.is_empty() && !ended.stderr.contains("hunter2"));
    }
    home.run(&["serve", "--config=absent"]).fails(1, &["config file `absent`"]);
}
