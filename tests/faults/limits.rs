//! What one client can take from the server, and from the other clients.

use std::thread;
use std::time::{Duration, Instant};

use ringport::{Code, LinkKind, ServerBuilder, encode};
use ringport_wire::frame::{Header, Kind};

use crate::rig::*;
use crate::support::*;

on_both_links!(
    unread_inline_replies_slow_the_client_in_bounded_memory,
    unread_pooled_replies_slow_the_client_in_bounded_memory,
    a_client_that_floods_and_never_reads_is_dropped,
    a_flood_of_bodies_is_refused_at_the_sessions_memory,
    unread_uploads_are_refused_at_the_sessions_memory,
    slow_handlers_of_one_session_do_not_starve_another,
    only_a_session_with_nothing_under_way_expires,
);

const SESSION_MEMORY: usize = 8 * MIB;
/// The bound in docs/limits.md is 14 MiB here. The rest is for threads and a second session.
const MEMORY_BOUND: usize = 32 * MIB;
/// Replies that come to 250 MiB.
const REPLIES: u32 = 1000;
const REPLY: usize = 256 * KIB;

/// Left to itself, glibc keeps freed replies in each thread's arena, and resident memory then says
/// more about how many threads took a turn than about what the server holds.
#[allow(unsafe_code, reason = "there is no safe way to tune the allocator")]
fn unmap_large_blocks_when_freed() {
    #[cfg(target_env = "gnu")]
    {
        // SAFETY: this only sets a number, under the allocator's own lock.
        let is_set = unsafe { nix::libc::mallopt(nix::libc::M_MMAP_THRESHOLD, 128 << 10) };
        assert_eq!(is_set, 1);
    }
}

fn frugal() -> ServerBuilder {
    unmap_large_blocks_when_freed();
    let frugal =
        limits(|limits| (limits.session_memory, limits.max_message) = (SESSION_MEMORY, MIB));
    all_services().limits(frugal)
}

#[track_caller]
fn assert_memory_was_bounded(before: usize) {
    let growth = peak_resident_bytes() - before;
    eprintln!("the server grew by {} MiB", growth / MIB);
    assert!(growth < MEMORY_BOUND);
}

fn unread_inline_replies_slow_the_client_in_bounded_memory(link: LinkKind) {
    leave_replies_unread(link, "zeros");
}

fn unread_pooled_replies_slow_the_client_in_bounded_memory(link: LinkKind) {
    leave_replies_unread(link, "pooled_zeros");
}

fn leave_replies_unread(link: LinkKind, service: &str) {
    let (server, before) = (serve(link, frugal()), peak_resident_bytes());
    let input = (server.address().to_owned(), service.to_owned());
    let client = spawn(input, |(address, service), parent| {
        let mut raw = Raw::connect(&address);
        (0..REPLIES).for_each(|id| assert!(raw.request(id, &service, &encode(&REPLY).unwrap())));
        parent.meet("read now");
        for _ in 0..REPLIES {
            let (header, body) = raw.receive().unwrap();
            assert_eq!((header.kind, body.len()), (Kind::Reply, REPLY));
        }
    });
    await_eq(|| server.stats().traffic.requests, u64::from(REPLIES));
    server.client(|client, _| exercise(&client, 0)).join();
    assert!(server.stats().requests_running > u64::from(REPLIES / 2));
    client.meet("read now");
    client.join();
    assert_memory_was_bounded(before);
}

fn a_client_that_floods_and_never_reads_is_dropped(link: LinkKind) {
    let (log, server) = (Log::capture(), serve(link, frugal()));
    let (baseline, before) = (Baseline::take(), peak_resident_bytes());
    let bystander = Bystander::join(&server);
    let flooder = server.visitor(|address, _| {
        let mut raw = Raw::connect(&address);
        assert!((0..2_000_000).any(|n| !raw.request(n % 4096, "echo", &[0; 1000])));
        // No service is run for these, so no slot stays in use to trip over.
        let mut raw = Raw::connect(&address);
        let unknown = Header { code: u16::MAX, ..raw.header(0, "echo") };
        assert!((0..2_000_000).any(|_| !raw.send(unknown, b"")));
    });
    flooder.join();
    log.expect("reads no answers");
    bystander.dismiss();
    baseline.await_return();
    assert_eq!(server.stats().sessions_dropped, 2);
    assert_memory_was_bounded(before);
}

fn a_flood_of_bodies_is_refused_at_the_sessions_memory(link: LinkKind) {
    let (server, before) = (serve(link, frugal()), peak_resident_bytes());
    let client = server.client(|client, parent| {
        let body = vec![1; MIB];
        let mut calls: Vec<_> = (0..200).map(|_| client.submit("manual", &body).unwrap()).collect();
        for call in calls.split_off(SESSION_MEMORY / MIB) {
            assert_fails(call.wait(), Code::Busy, "session_memory");
        }
        parent.meet("full");
        calls.into_iter().for_each(|call| assert_eq!(call.wait().unwrap(), "held"));
        assert!(client.call("echo", &body).unwrap() == body);
    });
    let held: Vec<_> = (0..SESSION_MEMORY / MIB).map(|_| server.next_request()).collect();
    server.client(|client, _| exercise(&client, 0)).join();
    client.meet("full");
    held.into_iter().for_each(|(_request, responder)| responder.body("held"));
    client.join();
    assert_memory_was_bounded(before);
}

fn unread_uploads_are_refused_at_the_sessions_memory(link: LinkKind) {
    const UPLOADS: usize = 200;
    let (server, before) = (serve(link, frugal()), peak_resident_bytes());
    let client = server.client(|client, parent| {
        let start = |_| {
            let (mut upload, call) = client.request("manual").duplex("").unwrap();
            upload.write(vec![1; MIB / 2]).unwrap();
            upload.finish();
            call
        };
        let _calls: Vec<_> = (0..UPLOADS).map(start).collect();
        client.call("echo", "").unwrap();
        parent.meet("all have arrived");
        parent.stay();
    });
    client.meet("all have arrived");
    let outcome = |_| {
        let (mut request, responder) = server.next_request();
        let outcome = request.take_upload().unwrap().next_record().map(|_| ());
        responder.body("");
        outcome.err().map(|error| error.code())
    };
    let outcomes: Vec<_> = (0..UPLOADS).map(outcome).collect();
    assert_eq!(outcomes[..15], [None; 15]);
    assert_eq!(outcomes[16..], [Some(Code::Busy); UPLOADS - 16]);
    assert_memory_was_bounded(before);
}

fn slow_handlers_of_one_session_do_not_starve_another(link: LinkKind) {
    let server = serve(link, all_services().limits(limits(|limits| limits.max_handlers = 8)));
    let baseline = Baseline::take();
    let hog = server.client(|client, parent| {
        let _calls: Vec<_> =
            (0..500).map(|_| client.submit("until_cancelled", "").unwrap()).collect();
        assert_eq!(client.call("echo", "inline").unwrap(), "inline");
        parent.stay();
    });
    server.await_state("p500");
    await_that(|| resources::threads("ringport-pool") >= 8);
    assert_eq!(resources::threads("ringport-pool"), 8);
    let others = [(); 3].map(|()| server.client(|client, _| exercise(&client, 0)));
    others.into_iter().for_each(Process::join);
    server.await_state("p500");
    hog.kill();
    baseline.await_return();
}

fn only_a_session_with_nothing_under_way_expires(link: LinkKind) {
    const IDLE: Duration = Duration::from_secs(1);
    let server = serve(link, all_services().idle_timeout(IDLE));
    let client = server.client(|running, parent| {
        let call = running.submit("manual", "").unwrap();
        let reading = connect(running.address());
        let unread = submit_numbered(&reading, 10);
        let idle = connect(running.address());
        parent.meet("the idle one has expired");
        assert_eq!(code(idle.call("echo", "")), Code::SessionClosed);
        assert_eq!(reading.call("echo", "open").unwrap(), "open");
        read_numbered(unread, 10);
        parent.meet("read");
        assert_eq!(call.wait().unwrap(), "slow");
        parent.stay();
    });
    let responder = server.next_responder();
    await_eq(|| server.stats().sessions_opened, 3);
    server.await_state("p1 idle");
    thread::sleep(IDLE / 2);
    client.meet("the idle one has expired");
    client.meet("read");
    let answered = Instant::now();
    responder.body("slow");
    await_that(|| server.sessions().iter().all(|session| session.id != 1));
    // The server counts whole milliseconds.
    assert!(answered.elapsed() >= IDLE - Duration::from_millis(2));
    server.await_state("vacant");
    client.kill();
}
