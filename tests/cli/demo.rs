//! `ringport demo`, and the server process that it starts.

use std::fs;
use std::os::unix::process::CommandExt;

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

use crate::harness::*;

/// A demo in its own process group, as a shell starts it, and the id of its server.
fn start(home: &Home) -> (Running, Pid) {
    let mut demo = Running::start(home.command(&["demo"]).process_group(0));
    let rest = demo.await_line("Started server process ");
    (demo, Pid::from_raw(rest.split(' ').next().unwrap().parse().unwrap()))
}

fn signal_group(demo: &Running, signal: Signal) {
    killpg(Pid::from_raw(demo.child.id() as i32), signal).unwrap();
}

/// An orphan may stay a zombie, where nothing reaps it.
fn has_ended(process: Pid) -> bool {
    !fs::read_to_string(format!("/proc/{process}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

#[test]
fn it_tours_both_links_and_leaves_nothing() {
    let home = Home::new();
    let (mut demo, server) = start(&home);
    let text = demo.end().text();
    let (shm, tcp) = text.split_once("Over the TCP fallback").unwrap();
    for tour in [shm, tcp] {
        assert_has(
            tour,
            &["median", "async", "all in order", "CANCELLED", "graceful", "SESSION_CLOSED"],
        );
    }
    assert_has(shm, &["shared memory (shm) at"]);
    assert_has(tcp, &["no server is listening", "tcp at tcp://127.0.0.1:", " x as fast as TCP"]);
    assert!(has_ended(server) && home.is_empty());
}

#[test]
fn ctrl_c_tidies_up_before_it_exits() {
    let home = Home::new();
    let (mut demo, server) = start(&home);
    signal_group(&demo, Signal::SIGINT);
    demo.end().fails(130, &["interrupted"]);
    assert!(has_ended(server) && home.is_empty());
}

#[test]
fn the_server_tidies_up_after_a_killed_demo() {
    let home = Home::new();
    let (demo, server) = start(&home);
    assert!(!home.is_empty());
    signal_group(&demo, Signal::SIGKILL);
    eventually("the server to end", || has_ended(server).then_some(()));
    assert!(home.is_empty());
}

#[test]
fn the_demo_tidies_up_after_a_killed_server() {
    let home = Home::new();
    let (mut demo, server) = start(&home);
    kill(server, Signal::SIGKILL).unwrap();
    demo.end().fails(1, &[]);
    assert!(home.is_empty());
}

#[test]
fn a_temporary_folder_that_will_not_do_is_named() {
    let home = Home::new();
    for folder in ["absent", "with,comma"] {
        let ended = Running::start(home.command(&["demo"]).env("TMPDIR", folder)).end();
        ended.fails(1, &[folder, "set TMPDIR"]);
    }
}
