//! The programs in `tests/programs`, the example and the manual, on both links and under valgrind.

use std::fs;
use std::path::Path;

use crate::commands::*;
use crate::server::{LINKS, Server};

/// Runs `source` in each of the four ways against a server of its own, and returns its outputs.
fn run_everywhere(source: impl AsRef<Path>) -> Vec<String> {
    run_everywhere_with(source, "")
}

fn run_everywhere_with(source: impl AsRef<Path>, valgrind_options: &str) -> Vec<String> {
    let program = compile(source);
    let runs = LINKS.into_iter().flat_map(|link| {
        [native(&program), valgrind(&program)].map(|mut command| {
            let server = Server::start();
            command.env("VALGRIND_OPTS", valgrind_options);
            run(command.arg(server.address(link)).env("LINK", link))
        })
    });
    runs.collect()
}

#[test]
fn calls_time_out_poll_cancel_and_shut_down() {
    run_everywhere("tests/programs/calls.c");
}

#[test]
fn records_and_blobs_go_both_ways() {
    run_everywhere("tests/programs/streams.c");
}

#[test]
fn channels_carry_items_channels_and_errors_to_receivers_callbacks_and_selectors() {
    run_everywhere("tests/programs/channels.c");
}

#[test]
fn options_take_effect_at_any_size_and_the_route_is_told() {
    run_everywhere("tests/programs/connecting.c");
}

#[test]
fn bad_arguments_are_named() {
    run_everywhere("tests/programs/arguments.c");
}

#[test]
fn a_forked_child_neither_uses_nor_harms_nor_prolongs_its_parents_session() {
    run_everywhere("tests/programs/forks.c");
}

#[test]
fn deadlines_hold_under_a_timer_signal_and_a_dead_server_raises_no_sigpipe() {
    run_everywhere("tests/programs/signals.c");
}

#[test]
fn a_client_that_reconnects_outlives_a_kill_and_a_fork() {
    let program = compile("tests/programs/reconnecting.c");
    for link in LINKS {
        for mut command in [native(&program), valgrind(&program)] {
            let servers = [(); 2].map(|()| Server::start());
            // The thread of a dial may outlast `main`.
            command.env("VALGRIND_OPTS", "--errors-for-leak-kinds=definite,indirect");
            run(command.arg(servers.each_ref().map(|server| server.address(link)).join(",")));
        }
    }
}

#[test]
fn cpp_threads_share_a_client() {
    run_everywhere("tests/programs/threads.cpp");
}

#[test]
fn tls_takes_an_authority_and_a_client_certificate() {
    let (program, server) = (compile("tests/programs/tls.c"), Server::start());
    let pem = |name| fs::read_to_string(server.folder.path().join(name)).unwrap();
    for mut command in [native(&program), valgrind(&program)] {
        // Memcheck takes the AES-GCM tags from ring's assembly for undefined, though the peer
        // accepts them. Addresses and leaks are still checked.
        command.env("VALGRIND_OPTS", "--undef-value-errors=no").arg(server.address("tls"));
        run(command.args(["server.pem", "client.pem", "client.key"].map(pem)));
    }
}

#[test]
fn the_example_drives_several_sessions_from_one_epoll_loop() {
    let (program, server) = (compile("examples/epoll.c"), Server::start());
    let addresses = ["shm", "tcp", "shm", "tcp"].map(|link| server.address(link));
    let mut expected = addresses.map(|address| format!("{address}: 50000 records, 288894 bytes"));
    expected.sort();
    for mut command in [native(&program), valgrind(&program)] {
        let output = run(command.args(addresses));
        let mut lines: Vec<_> = output.lines().collect();
        lines.sort_unstable();
        assert_eq!(lines, expected);
    }
}

#[test]
fn the_manuals_programs_print_what_it_says() {
    let (programs, outputs) = (manual("c"), manual("text"));
    assert_eq!((programs.len(), outputs.len()), (3, 3));
    for (index, (program, expected)) in programs.into_iter().zip(outputs).enumerate() {
        let source = PREFIX.join(format!("manual-{index}.c"));
        fs::write(&source, program).unwrap();
        // They exit without waiting for a channel's thread, whose memory is then "possibly lost".
        for output in run_everywhere_with(source, "--errors-for-leak-kinds=definite,indirect") {
            assert_eq!(output.replace("tcp", "shm"), expected);
        }
    }
}
