//! `ringport top`.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::pty::{Winsize, openpty};
use nix::sys::signal::Signal;
use nix::sys::termios::{LocalFlags, tcgetattr};

use crate::harness::*;

/// `top` on a terminal of its own.
struct Live {
    top: Running,
    keyboard: File,
    terminal: OwnedFd,
}

impl Live {
    fn start(home: &Home, options: &[&str]) -> Self {
        let size = Winsize { ws_row: 24, ws_col: 100, ws_xpixel: 0, ws_ypixel: 0 };
        let pty = openpty(&size, None).unwrap();
        fcntl(&pty.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
        let mut command = home.command(&[&["top", "db", "--interval=20ms"], options].concat());
        command.stdin(pty.slave.try_clone().unwrap());
        let top = Running::start_with(&mut command, Some(pty.slave.try_clone().unwrap().into()));
        Self { top, keyboard: pty.master.into(), terminal: pty.slave }
    }

    /// Waits for `text` in what is written from now on.
    #[track_caller]
    fn await_output(&mut self, text: &str) -> String {
        let mut bytes = Vec::new();
        eventually(text, || {
            let _ = self.keyboard.read_to_end(&mut bytes);
            Some(String::from_utf8_lossy(&bytes).into_owned()).filter(|seen| seen.contains(text))
        })
    }

    fn is_raw(&self) -> bool {
        !tcgetattr(&self.terminal).unwrap().local_flags.contains(LocalFlags::ICANON)
    }
}

#[test]
fn a_snapshot_shows_a_server_that_is_full_and_stopped() {
    on_both_links(&["--max-sessions=1", "--admin-sessions=0"], |served, entry| {
        let client = served.client(entry, "a\x1b[2Jb");
        let _running = client.submit("sleep", FOR_EVER).unwrap();
        client.call("echo", "").unwrap();
        eventually("the state", || {
            served.home.run(&["top", entry]).text().contains(" p1 ").then_some(())
        });
        served.server.signal(Signal::SIGSTOP);
        let (text, pid) = (served.home.run(&["top", entry]).text(), served.server.child.id());
        let totals = ["1 open, 1 in all, 0 refused", "0 a second, 2 in all, 1 running"];
        assert_has(&text, &[&format!("pid {pid},"), totals[0], totals[1], r"a\u{1b}[2Jb", " p1 "]);
        assert!(!text.contains('\x1b'));
    });
}

#[test]
fn without_a_board_it_says_what_it_needs() {
    Home::new().run(&["top", "db"]).fails(1, &["`db`", "status board"]);
    Served::new(&["--no-board"]).home.run(&["top", "db"]).fails(1, &["with its board on"]);
}

#[test]
fn once_is_plain_on_a_terminal_too() {
    let served = Served::new(&[]);
    let mut live = Live::start(&served.home, &["--once"]);
    assert!(!live.await_output("ERRORS").contains('\x1b'));
    assert_eq!(live.top.end().text(), "");
}

#[test]
fn every_way_out_restores_the_terminal() {
    let served = Served::new(&[]);
    for (key, code) in [(Some(b'q'), 0), (Some(0x1b), 0), (Some(0x03), 0), (None, 143)] {
        let mut live = Live::start(&served.home, &[]);
        assert_has(&live.await_output("ringport"), &["\x1b[?1049h"]);
        assert!(live.is_raw());
        match key {
            Some(key) => live.keyboard.write_all(&[key]).unwrap(),
            None => live.top.signal(Signal::SIGTERM),
        }
        live.await_output("\x1b[?1049l\x1b[?25h");
        assert_eq!((live.top.end().status.code(), live.is_raw()), (Some(code), false));
    }
}

#[test]
fn the_live_view_outlasts_its_server_and_finds_the_next() {
    let Served { server, home, .. } = Served::new(&[]);
    let mut live = Live::start(&home, &[]);
    live.await_output("ringport");
    drop(server);
    live.await_output("gone");
    let served = Served::in_home(home, &[]);
    let _client = served.client(&served.entries[0], "@@@@");
    live.await_output("@@@@");
}
