//! A machine that refuses the server memory or descriptors.

use std::fs::File;
use std::io::IoSlice;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use nix::errno::Errno;
use nix::libc;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use ringport::{Blob, Code, LinkKind};

use crate::rig::*;
use crate::support::*;

on_shared_memory!(
    a_server_that_cannot_make_memory_is_reached_over_tcp_and_says_why,
    a_stream_does_without_a_lane_that_cannot_be_made,
);
on_both_links!(
    a_server_out_of_descriptors_refuses_with_the_cause_and_recovers,
    a_blob_that_finds_no_free_descriptor_fails_only_its_request,
);
as_root!(shm: blobs_and_streams_are_copied_while_too_many_descriptors_are_in_flight);
as_root!(both: sessions_need_no_dev_shm);

/// Makes `memfd_create` fail on every thread of this process.
fn forbid_memfds() {
    refuse(libc::SYS_memfd_create, libc::ENOMEM);
}

fn a_server_that_cannot_make_memory_is_reached_over_tcp_and_says_why(link: LinkKind) {
    let both = format!("{},tcp://127.0.0.1:0", fresh_address(link));
    let (_server, address) = serve_elsewhere(&both, |address, parent| {
        forbid_memfds();
        stand_by(all_services(), &address, parent);
    });
    let client = connect(&address);
    assert_eq!(client.link(), LinkKind::Tcp);
    let why = client.fallbacks()[0].error.clone();
    assert_fails::<()>(Err(why), Code::System, "cannot create shared memory: Cannot allocate");

    let with_blob = client.request("echo").attach(Blob::copy_from(&[1; MIB]).unwrap());
    assert_fails(with_blob.call(""), Code::System, "cannot allocate a blob");
    read_numbered(submit_numbered(&client, 200), 200);
}

fn a_stream_does_without_a_lane_that_cannot_be_made(link: LinkKind) {
    let server = serve(link, all_services());
    let client = server.client(|client, parent| {
        parent.meet("forbidden");
        read_numbered(submit_numbered(&client, 500), 500);
    });
    forbid_memfds();
    client.meet("forbidden");
    client.join();
}

fn a_server_out_of_descriptors_refuses_with_the_cause_and_recovers(link: LinkKind) {
    let server = serve(link, all_services());
    let baseline = Baseline::take();
    let bystander = Bystander::join(&server);
    let visitor = server.visitor(|address, parent| {
        for attempts in [1, 5] {
            parent.meet("short of descriptors");
            for _ in 0..attempts {
                assert_fails(builder().connect(&address), Code::System, "Too many open files");
            }
            parent.meet("refused");
        }
        parent.meet("plenty again");
        exercise(&connect(&address), 0);
    });
    setrlimit(Resource::RLIMIT_NOFILE, 100, getrlimit(Resource::RLIMIT_NOFILE).unwrap().1).unwrap();
    let mut hoard: Vec<_> = std::iter::from_fn(|| File::open("/dev/null").ok()).collect();
    // With one free the server cannot set a session up, and with none it cannot even accept.
    hoard.pop();
    visitor.meet("short of descriptors");
    visitor.meet("refused");
    await_that(|| File::open("/dev/null").map(|file| hoard.push(file)).is_ok());
    visitor.meet("short of descriptors");
    visitor.meet("refused");
    drop(hoard);
    visitor.meet("plenty again");
    visitor.join();
    bystander.dismiss();
    baseline.await_return();
}

fn a_blob_that_finds_no_free_descriptor_fails_only_its_request(link: LinkKind) {
    let server = serve(link, all_services());
    let client = server.client(|client, parent| {
        // The worker has closed what it opened for the handshake by the time that it answers.
        assert_eq!(client.call("echo", "first").unwrap(), "first");
        parent.meet("called");
        parent.meet("short of descriptors");
        let with_blob = client.request("echo").attach(Blob::copy_from(&[1; MIB]).unwrap());
        assert_eq!(code(with_blob.call("")), Code::System);
        assert_eq!(client.call("echo", "still here").unwrap(), "still here");
        parent.meet("refused");
        parent.meet("plenty again");
        exercise(&client, 0);
    });
    client.meet("called");
    setrlimit(Resource::RLIMIT_NOFILE, 100, getrlimit(Resource::RLIMIT_NOFILE).unwrap().1).unwrap();
    let hoard: Vec<_> = std::iter::from_fn(|| File::open("/dev/null").ok()).collect();
    client.meet("short of descriptors");
    client.meet("refused");
    drop(hoard);
    client.meet("plenty again");
    client.join();
}

fn blobs_and_streams_are_copied_while_too_many_descriptors_are_in_flight(link: LinkKind) {
    let both_ends = spawn(link, |link, _| {
        let server = serve(link, all_services());
        let client = connect(server.address());
        // Root is exempt, and the count is the user's, so this is one that no other test has.
        become_user(64_001, 64_001, &[]);
        setrlimit(Resource::RLIMIT_NOFILE, 100, 100).unwrap();
        let ((near, _far), file) = (UnixStream::pair().unwrap(), File::open("/dev/null").unwrap());
        let copies = [file.as_raw_fd(); 200];
        let (byte, rights) = ([IoSlice::new(&[1])], [ControlMessage::ScmRights(&copies)]);
        let pass = || sendmsg::<()>(near.as_raw_fd(), &byte, &rights, MsgFlags::empty(), None);
        assert_eq!([pass(), pass()], [Ok(1), Err(Errno::ETOOMANYREFS)]);

        exercise(&client, 0);
        read_numbered(submit_numbered(&client, 500), 500);
        let empty = Blob::copy_from(&[]).unwrap();
        assert_eq!(client.request("echo").attach(empty).call("too").unwrap(), "too");
    });
    both_ends.join();
}

fn sessions_need_no_dev_shm(link: LinkKind) {
    private_dev_shm(None);
    serve(link, all_services()).client(|client, _| exercise(&client, 0)).join();
}
