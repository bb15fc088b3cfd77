//! ringport as a guest in a process that has its own use for stacks, signals and descriptors.

use std::fs::{self, File};
use std::hint::black_box;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::process::Command;

use nix::libc;
use nix::sys::resource::{Resource, getrlimit};
use ringport::{Blob, BlobMut, Code, LinkKind, Request, Responder};

use crate::forks::{fork, reap};
use crate::rig::*;
use crate::support::*;

on_both_links!(
    a_handler_has_the_stack_of_any_other_thread,
    the_stack_of_handlers_can_be_set,
    sleeping_threads_block_every_signal_and_a_handlers_child_blocks_none,
    closed_standard_streams_stay_closed,
    a_daemons_new_files_are_left_alone,
);

/// Uses as many bytes of stack as the body says.
fn dig(request: Request, responder: Responder) {
    fn down(bytes: usize) -> u8 {
        let frame = black_box([1u8; 64 * KIB]);
        if bytes > frame.len() { down(bytes - frame.len()) & frame[0] } else { 1 }
    }
    responder.body([down(request.decode().unwrap())]);
}

fn dig_everywhere(link: LinkKind, builder: ringport::ServerBuilder, bytes: usize) {
    let builder = builder.service("a", dig).pooled_service("b", dig).inline_service("c", dig);
    let server = serve(link, builder);
    let client = connect(server.address());
    for service in ["a", "b", "c"] {
        assert_eq!(client.call(service, ringport::encode(&bytes).unwrap()).unwrap(), [1]);
    }
}

fn a_handler_has_the_stack_of_any_other_thread(link: LinkKind) {
    let (limit, _) = getrlimit(Resource::RLIMIT_STACK).unwrap();
    // Without a limit, the C library gives a thread 2 MiB.
    let stack = if limit == libc::RLIM_INFINITY { 2 * MIB } else { limit as usize };
    dig_everywhere(link, services(), stack / 3);
}

fn the_stack_of_handlers_can_be_set(link: LinkKind) {
    dig_everywhere(link, services().stack_size(200 * MIB), 64 * MIB);
    let tiny = services().stack_size(KIB).listen(&fresh_address(link));
    assert_fails(tiny, Code::Invalid, "stack_size must be from");
}

/// The mask of blocked signals in the text of a `status` file.
fn blocked(status: &str) -> u64 {
    let mask = status.lines().find_map(|line| line.strip_prefix("SigBlk:"));
    u64::from_str_radix(mask.unwrap().trim(), 16).unwrap()
}

fn sleeping_threads_block_every_signal_and_a_handlers_child_blocks_none(link: LinkKind) {
    let spawn = |_, responder: Responder| {
        responder.body(Command::new("cat").arg("/proc/self/status").output().unwrap().stdout);
    };
    let server = serve(link, services().service("a", spawn).pooled_service("b", spawn));
    let client = connect(server.address());
    for service in ["a", "b", "a", "b"] {
        assert_eq!(blocked(str::from_utf8(&client.call(service, "").unwrap()).unwrap()), 0);
    }
    let _waiting = client.submit("until_cancelled", "").unwrap();
    server.await_state("p1");
    let takes_signals = || {
        let own = resources::statuses("ringport-");
        let open = own.filter(|status| blocked(status) & 1 << (libc::SIGTERM - 1) == 0);
        Vec::from_iter(open.map(|status| status.lines().next().unwrap().to_owned()))
    };
    await_eq(takes_signals, [""; 0]);
}

#[allow(unsafe_code, reason = "closing what others own is what is being tested")]
fn close(numbers: std::ops::Range<i32>) {
    // SAFETY: none, and the process does not use the descriptors' owners again.
    numbers.for_each(|number| _ = unsafe { libc::close(number) });
}

fn closed_standard_streams_stay_closed(link: LinkKind) {
    let both_ends = spawn(link, |link, _| {
        close(0..3);
        let is_any_open = || (0..3).any(|n| fs::read_link(format!("/proc/self/fd/{n}")).is_ok());
        let server = serve(link, all_services());
        let client = connect(server.address());
        client.event_fd().unwrap();
        let _draft = BlobMut::new(MIB).unwrap();
        let request = client.request("manual").attach(Blob::copy_from(&pattern(0, MIB)).unwrap());
        let _call = request.submit("").unwrap();
        let other = connect(server.address());
        exercise(&other, 0);
        client.process_events().unwrap();
        await_that(|| !is_any_open());
    });
    both_ends.join();
}

fn a_daemons_new_files_are_left_alone(link: LinkKind) {
    let server = serve(link, all_services());
    let client = server.client(|client, _| {
        let blob = Blob::copy_from(&pattern(0, MIB)).unwrap();
        let (_, daemon) = fork((client, blob, BlobMut::new(MIB).unwrap()), |inherited| {
            close(3..200);
            let create = |number| File::create(folder().join(format!("log{number}"))).unwrap();
            let files: Vec<_> = (0..32).map(create).collect();
            let check = |files: &[File]| {
                for mut file in files {
                    let target = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()));
                    assert!(target.unwrap().starts_with(folder()));
                    file.write_all(b"line\n").unwrap();
                }
            };
            let (files, grandchild) = fork(files, |files| check(&files));
            reap(grandchild);

            let (client, blob, draft) = inherited;
            let fresh = connect(client.address());
            let request = fresh.request("mirror").attach(blob).attach(draft.seal().unwrap());
            let (upload, call) = request.duplex("").unwrap();
            upload.finish();
            let reply = call.wait().unwrap();
            assert!(*reply.blobs()[0] == pattern(0, MIB) && *reply.blobs()[1] == [0; MIB]);
            drop((client, fresh));
            check(&files);
        });
        reap(daemon);
    });
    client.join();
}
