//! Processes that fork with a session open.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process;

use nix::sys::signal::Signal::SIGKILL;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid};
use ringport::{Code, LinkKind, Shutdown};

use crate::rig::*;
use crate::support::*;

on_both_links!(
    a_child_gets_errors_and_connects_afresh_and_its_parent_is_untouched,
    a_child_does_not_hide_its_parents_death,
    a_servers_child_can_drop_the_server_without_stopping_it,
    a_servers_child_neither_sees_nor_ends_its_sessions,
    a_servers_child_hides_neither_its_death_nor_holds_its_address,
);

/// Runs `child` in a fork, with the fork's copy of `inherited`. Returns the original.
#[allow(unsafe_code, reason = "forking is what is being tested")]
pub(crate) fn fork<T>(inherited: T, child: impl FnOnce(T)) -> (T, Pid) {
    // SAFETY: the other threads are asleep, and the C library makes its allocator safe to use.
    match unsafe { nix::unistd::fork() }.unwrap() {
        ForkResult::Parent { child } => (inherited, child),
        ForkResult::Child => {
            process::exit(catch_unwind(AssertUnwindSafe(|| child(inherited))).is_err().into())
        }
    }
}

#[track_caller]
pub(crate) fn reap(child: Pid) {
    assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)));
}

fn a_child_gets_errors_and_connects_afresh_and_its_parent_is_untouched(link: LinkKind) {
    let server = serve(link, all_services());
    let client = server.client(|client, _| {
        let stream = submit_numbered(&client, 1000);
        let (upload, mirror) = client.request("mirror").duplex("").unwrap();
        let (all, caller) = fork((client, stream, upload, mirror), |all| {
            let (client, mut stream, mut upload, mirror) = all;
            assert_eq!(code(client.call("echo", "")), Code::Forked);
            assert_eq!(code(stream.next_record()), Code::Forked);
            assert_eq!(code(upload.write("from the child")), Code::Forked);
            assert_eq!(code(client.shutdown(Shutdown::Forceful)), Code::Forked);
            assert_eq!(code(client.event_fd()), Code::Forked);
            stream.cancel();
            upload.finish();
            assert_eq!(code(mirror.wait()), Code::Forked);
            let fresh = connect(client.address());
            drop((client, stream));
            exercise(&fresh, 1);
        });
        let (all, closer) = fork(all, drop);
        let (all, quitter) = fork(all, |_| process::exit(0));
        [caller, closer, quitter].into_iter().for_each(reap);

        let (client, stream, mut upload, mut mirror) = all;
        upload.write("from the parent").unwrap();
        assert_eq!(mirror.next_record().unwrap().unwrap(), b"from the parent");
        read_numbered(stream, 1000);
        exercise(&client, 2);
    });
    client.join();
    assert_eq!(server.stats().sessions_dropped, 0);
}

fn a_child_does_not_hide_its_parents_death(link: LinkKind) {
    let server = serve(link, all_services());
    let client = server.client(|client, parent| {
        let call = client.submit("manual", "").unwrap();
        let (_call, child) = fork(call, |_call| {
            parent.meet("forked");
            parent.meet("orphaned");
            exercise(&connect(client.address()), 0);
            parent.send("connected afresh");
        });
        reap(child);
    });
    let responder = server.next_responder();
    client.meet("forked");
    client.signal(SIGKILL);
    assert!(responder.signals().wait_cancelled(PATIENCE).unwrap());
    responder.body("");
    server.await_state("vacant");
    client.meet("orphaned");
    assert_eq!(client.receive::<String>(), "connected afresh");
}

fn a_servers_child_can_drop_the_server_without_stopping_it(link: LinkKind) {
    let server = all_services().listen(&fresh_address(link)).unwrap();
    let client = spawn(server.address().to_owned(), |address, parent| {
        let client = connect(&address);
        parent.meet("connected");
        parent.meet("the child is gone");
        exercise(&client, 0);
        exercise(&connect(&address), 1);
    });
    client.meet("connected");
    let (_server, child) = fork(server, drop);
    reap(child);
    client.meet("the child is gone");
    client.join();
}

fn a_servers_child_neither_sees_nor_ends_its_sessions(link: LinkKind) {
    let server = all_services().listen(&fresh_address(link)).unwrap();
    let client = spawn(server.address().to_owned(), |address, parent| {
        let client = connect(&address);
        parent.send(client.session_id());
        parent.meet("the child is gone");
        exercise(&client, 0);
    });
    let id = client.receive::<u64>();
    let (_server, child) = fork(server, |server| {
        assert!(server.sessions().is_empty() && server.stats().sessions == 0);
        assert_eq!(code(server.shutdown_session(id, Shutdown::Forceful)), Code::Forked);
    });
    reap(child);
    client.meet("the child is gone");
    client.join();
}

fn a_servers_child_hides_neither_its_death_nor_holds_its_address(link: LinkKind) {
    let (server, address) = serve_elsewhere(&fresh_address(link), |address, parent| {
        let server = services().listen(&address).unwrap();
        parent.send(server.address());
        parent.meet("connected");
        let (_server, child) = fork(server, |_server| {
            parent.meet("forked");
            parent.meet("still alive");
        });
        reap(child);
    });
    let call = connect(&address).submit("until_cancelled", "").unwrap();
    server.meet("connected");
    server.meet("forked");
    server.signal(SIGKILL);
    assert_eq!(code(call.wait()), Code::ConnectionLost);
    await_that(|| services().listen(&address).is_ok());
    server.meet("still alive");
}
