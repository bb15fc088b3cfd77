//! System calls that fail, and limits on files, memory and threads.

use std::fs::{self, File};

use nix::libc;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use ringport::{Blob, BlobMut, Code, LinkKind, Server};

use crate::rig::*;
use crate::support::*;

on_both_links!(
    a_limit_on_file_sizes_fails_only_what_passes_it,
    a_send_that_the_system_refuses_ends_the_clients_session_with_the_cause,
    a_send_that_the_system_refuses_ends_the_servers_session_and_is_logged,
    a_wait_that_the_system_refuses_still_ends,
    a_reply_that_finds_no_memory_ends_only_its_session,
    blobs_that_are_kept_leave_descriptors_free,
);
on_shared_memory!(
    a_session_whose_memory_passes_the_limit_on_file_sizes_is_refused,
    memory_that_cannot_be_reserved_is_refused_at_the_start,
    a_system_without_the_peers_groups_lets_its_users_in,
    a_lane_that_finds_no_descriptor_fails_only_its_request,
    a_descriptor_that_the_system_will_not_pass_goes_as_bytes,
);
as_root!(both: a_server_without_threads_refuses_with_the_cause);

fn limit(resource: Resource, value: usize) {
    setrlimit(resource, value as u64, getrlimit(resource).unwrap().1).unwrap();
}

fn a_limit_on_file_sizes_fails_only_what_passes_it(link: LinkKind) {
    let (log, server) = (Log::capture(), serve(link, all_services()));
    let client = server.client(|client, parent| {
        parent.meet("limited");
        read_numbered(submit_numbered(&client, 500), 500);
        let large = client.request("echo").attach(Blob::copy_from(&[0; 2 * MIB]).unwrap()).call("");
        match client.link() {
            LinkKind::SharedMemory => drop(large.unwrap()),
            _ => assert_fails(large, Code::System, "ulimit -f"),
        }
        exercise(&client, 0);
    });
    limit(Resource::RLIMIT_FSIZE, MIB + MIB / 2);
    client.meet("limited");
    client.join();
    if link == LinkKind::Tcp {
        log.expect("ulimit -f");
    }
    assert_fails(BlobMut::new(2 * MIB), Code::System, "ulimit -f");
    assert_fails(Blob::copy_from(&[0; 2 * MIB]), Code::System, "ulimit -f");
}

fn a_session_whose_memory_passes_the_limit_on_file_sizes_is_refused(link: LinkKind) {
    limit(Resource::RLIMIT_FSIZE, 100 * KIB);
    let services = services();
    #[cfg(feature = "board")]
    let services = services.status_board(true);
    assert_fails(builder().connect(serve(link, services).address()), Code::System, "ulimit -f");
}

fn memory_that_cannot_be_reserved_is_refused_at_the_start(link: LinkKind) {
    let server = serve(link, services());
    refuse(libc::SYS_fallocate, libc::ENOSPC);
    assert_fails(builder().connect(server.address()), Code::System, "Cannot allocate memory");
    assert_fails(BlobMut::new(MIB), Code::System, "Cannot allocate memory");
}

fn a_system_without_the_peers_groups_lets_its_users_in(link: LinkKind) {
    let server = serve(link, all_services());
    refuse_if(libc::SYS_getsockopt, 2, libc::SO_PEERGROUPS, libc::ENOPROTOOPT);
    exercise(&connect(server.address()), 0);
}

/// Has every send on a link's socket fail. Those of the harness's lines have other flags.
fn refuse_sends(link: LinkKind) {
    let waits = if link == LinkKind::SharedMemory { libc::MSG_DONTWAIT } else { 0 };
    refuse_if(libc::SYS_sendto, 3, libc::MSG_NOSIGNAL | waits, libc::ENOBUFS);
}

fn a_send_that_the_system_refuses_ends_the_clients_session_with_the_cause(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, _| {
        refuse_sends(client.link());
        // Over shared memory, only a server that has gone to sleep is sent anything.
        let call = || client.call("echo", "").inspect(|_| std::thread::sleep(BRIEFLY));
        let outcome = std::iter::repeat_with(call).find(Result::is_err).unwrap();
        assert_fails(outcome, Code::ConnectionLost, "No buffer space");
    });
    client.join();
    server.await_state("vacant");
}

fn a_send_that_the_system_refuses_ends_the_servers_session_and_is_logged(link: LinkKind) {
    let log = Log::capture();
    let slow = |_, responder: ringport::Responder| {
        std::thread::sleep(BRIEFLY);
        responder.body("");
    };
    let server = serve(link, services().service("slow", slow));
    let client = server.client(|client, _| {
        // Over shared memory the ring still carries the cause.
        let told = if client.link() == LinkKind::Tcp { Code::ConnectionLost } else { Code::System };
        await_eq(|| client.call("slow", "").err().map(|it| it.code()), Some(told));
    });
    refuse_sends(link);
    client.join();
    log.expect("No buffer space");
    server.await_state("vacant");
}

fn a_descriptor_that_the_system_will_not_pass_goes_as_bytes(link: LinkKind) {
    let server = serve(link, all_services());
    let client = connect(server.address());
    refuse(libc::SYS_sendmsg, libc::ENOBUFS);
    exercise(&client, 0);
}

fn a_wait_that_the_system_refuses_still_ends(link: LinkKind) {
    let server = serve(link, all_services());
    let client = server.client(|client, _| {
        refuse(libc::SYS_ppoll, libc::ENOMEM);
        refuse(libc::SYS_epoll_pwait, libc::ENOMEM);
        exercise(&client, 0);
    });
    client.join();
}

fn a_reply_that_finds_no_memory_ends_only_its_session(link: LinkKind) {
    static ZEROS: [u8; 200 * MIB] = [0; 200 * MIB];
    let (log, roomy) = (Log::capture(), limits(|limits| limits.max_message = ZEROS.len()));
    let huge = |_, responder: ringport::Responder| responder.body(&ZEROS[..]);
    let server = serve(link, services().limits(roomy).inline_service("huge", huge));
    let bystander = connect(server.address());
    let client = server.client(|client, parent| {
        parent.meet("limited");
        let call = client.submit("huge", "").unwrap();
        parent.meet("logged");
        assert_eq!(code(call.wait()), Code::ConnectionLost);
    });
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let size = status.lines().find_map(|line| line.strip_prefix("VmSize:")).unwrap();
    let size: usize = size.trim().trim_end_matches(" kB").parse().unwrap();
    limit(Resource::RLIMIT_AS, size * KIB + 100 * MIB);
    client.meet("limited");
    log.expect("cannot hold a message");
    client.meet("logged");
    client.join();
    assert_eq!(bystander.call("echo", "alive").unwrap(), "alive");
}

fn a_lane_that_finds_no_descriptor_fails_only_its_request(link: LinkKind) {
    let server = serve(link, all_services());
    let client = server.client(|client, _| {
        limit(Resource::RLIMIT_NOFILE, 100);
        let hoard: Vec<_> = std::iter::from_fn(|| File::open("/dev/null").ok()).collect();
        assert_fails(submit_numbered(&client, 500).wait(), Code::System, "ulimit -n");
        drop(hoard);
        exercise(&client, 0);
    });
    client.join();
}

fn blobs_that_are_kept_leave_descriptors_free(link: LinkKind) {
    let mirror = |request: ringport::Request, responder: ringport::Responder| {
        responder.attach(request.blobs()[0].clone()).body("");
    };
    let server = serve(link, services().service("blob", mirror));
    let client = server.client(|client, _| {
        limit(Resource::RLIMIT_NOFILE, 100);
        let echo = |blob| client.request("blob").attach(blob).call("").unwrap().blobs()[0].clone();
        let bytes = |seed| pattern(seed, [16, 70 * KIB][seed % 2]);
        let kept =
            Vec::from_iter((0..400).map(|seed| echo(Blob::copy_from(&bytes(seed)).unwrap())));
        for (seed, blob) in kept.into_iter().enumerate().rev() {
            assert!(*echo(blob) == bytes(seed));
        }
    });
    client.join();
}

fn a_server_without_threads_refuses_with_the_cause(link: LinkKind) {
    let (server, address) = serve_elsewhere(&fresh_address(link), |address, parent| {
        let server: Server = services().allow_uid(0).listen(&address).unwrap();
        // Root is exempt, and the count is the user's, so this is one that no other test has.
        become_user(64_003, 64_003, &[]);
        limit(Resource::RLIMIT_NPROC, 1);
        parent.send(server.address());
        parent.meet("refused");
        limit(Resource::RLIMIT_NPROC, 100);
        parent.meet("plenty again");
        parent.stay();
    });
    assert_fails(builder().connect(&address), Code::System, "cannot start a thread");
    server.meet("refused");
    server.meet("plenty again");
    assert_eq!(connect(&address).call("pooled_echo", "back").unwrap(), "back");
    server.kill();
}
