//! TCP between two network namespaces of the test's own, joined by a cable that can be cut.

use std::thread;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal::SIGCONT;
use nix::unistd::gettid;
use ringport::{Client, Code, LinkKind, Server, Shutdown};

use crate::rig::*;
use crate::support::*;

as_root!(tcp:
    both_sides_notice_a_vanished_peer_when_idle,
    both_sides_notice_a_vanished_peer_with_data_in_flight,
    an_event_loop_notices_a_vanished_server_with_data_in_flight,
    a_session_that_has_shut_down_notices_a_vanished_client,
    a_stopped_reader_is_not_taken_for_a_vanished_one,
    plain_tcp_off_loopback_needs_insecure_on_both_sides,
);

const KEEP_ALIVE: Duration = Duration::from_secs(4);
/// For a loaded machine. It is still well short of the default keep-alive.
const NOTICED_WITHIN: Duration = Duration::from_secs(15);
const SERVER: &str = "tcp://192.0.2.1:0";

/// Runs `body`, which starts with [`plug_in`], in a process at the other end of a cable.
fn across_a_cable(body: fn(u32, &Line)) -> Process {
    private_network();
    let process = spawn(gettid().as_raw() as u32, body);
    process.meet("the cable is there");
    ip("address add 192.0.2.1/24 dev near");
    ip("link set near up");
    process
}

/// Returns the address of the server at the other end.
fn plug_in(other_end: u32, parent: &Line) -> String {
    private_network();
    ip(&format!("link add name far type veth peer name near netns {other_end}"));
    ip("address add 192.0.2.2/24 dev far");
    ip("link set far up");
    parent.meet("the cable is there");
    parent.receive()
}

fn connect_across(other_end: u32, parent: &Line) -> Client {
    builder().insecure(true).keep_alive(KEEP_ALIVE).connect(&plug_in(other_end, parent)).unwrap()
}

fn serve_across(client: &Process) -> Server {
    let server = all_services().insecure(true).keep_alive(KEEP_ALIVE).listen(SERVER).unwrap();
    client.send(server.address());
    server
}

/// Has each side send its packets to a card that does not exist, so that neither gets an error.
fn lose_packets_to(peer: &str, card: &str) -> Instant {
    ip(&format!("neighbour replace {peer} lladdr 02:00:00:00:00:99 dev {card} nud permanent"));
    Instant::now()
}

fn await_the_servers_notice(client: Process) {
    let server = serve_across(&client);
    await_eq(|| server.stats().requests_running, 1);
    client.meet("cut");
    let cut = lose_packets_to("192.0.2.2", "near");
    await_eq(|| server.sessions().len(), 0);
    assert!(cut.elapsed() < NOTICED_WITHIN, "the server took {:?}", cut.elapsed());
    client.join();
}

fn both_sides_notice_a_vanished_peer_when_idle(_: LinkKind) {
    await_the_servers_notice(across_a_cable(|other_end, parent| {
        let call = connect_across(other_end, parent).submit("until_cancelled", "").unwrap();
        parent.meet("cut");
        let cut = lose_packets_to("192.0.2.1", "far");
        assert_eq!(code(call.wait()), Code::ConnectionLost);
        assert!(cut.elapsed() < NOTICED_WITHIN, "the client took {:?}", cut.elapsed());
    }));
}

fn both_sides_notice_a_vanished_peer_with_data_in_flight(_: LinkKind) {
    await_the_servers_notice(across_a_cable(|other_end, parent| {
        let client = connect_across(other_end, parent);
        let stream = client.submit("endless", [0; 1000]).unwrap();
        let reader = thread::spawn(|| stream.wait());
        parent.meet("cut");
        let cut = lose_packets_to("192.0.2.1", "far");
        assert_eq!(code(client.call("echo", vec![0; MIB])), Code::ConnectionLost);
        assert_eq!(code(reader.join().unwrap()), Code::ConnectionLost);
        assert!(cut.elapsed() < NOTICED_WITHIN, "the client took {:?}", cut.elapsed());
    }));
}

fn an_event_loop_notices_a_vanished_server_with_data_in_flight(_: LinkKind) {
    await_the_servers_notice(across_a_cable(|other_end, parent| {
        let client = connect_across(other_end, parent);
        let mut events = [PollFd::new(client.event_fd().unwrap(), PollFlags::POLLIN)];
        let _running = client.submit("until_cancelled", "").unwrap();
        parent.meet("cut");
        lose_packets_to("192.0.2.1", "far");
        let mut call = client.request("echo").try_submit("never acknowledged").unwrap();
        while client.process_events().is_ok() {
            assert_eq!(poll(&mut events, PollTimeout::try_from(NOTICED_WITHIN).unwrap()), Ok(1));
        }
        assert_eq!(code(call.try_wait()), Code::ConnectionLost);
    }));
}

fn a_session_that_has_shut_down_notices_a_vanished_client(_: LinkKind) {
    let client = across_a_cable(|other_end, parent| {
        let _unread = submit_numbered(&connect_across(other_end, parent), 3);
        parent.meet("answered");
        lose_packets_to("192.0.2.1", "far");
        parent.meet("cut");
        parent.stay();
    });
    let server = serve_across(&client);
    await_that(|| server.stats().traffic.bytes_out > 0 && server.stats().requests_running == 0);
    client.meet("answered");
    client.meet("cut");
    lose_packets_to("192.0.2.2", "near");
    server.start_shutdown(Shutdown::Graceful);
    server.wait_timeout(NOTICED_WITHIN).unwrap();
    client.kill();
}

fn a_stopped_reader_is_not_taken_for_a_vanished_one(_: LinkKind) {
    let client = across_a_cable(|other_end, parent| {
        let client = connect_across(other_end, parent);
        // Far more than the sockets hold, so that the server is left probing a shut window.
        let size = ringport::encode(&MIB).unwrap();
        let calls: Vec<_> = (0..32).map(|_| client.submit("zeros", &size).unwrap()).collect();
        parent.meet("submitted");
        parent.meet("continued");
        calls.into_iter().for_each(|call| assert_eq!(call.wait().unwrap().len(), MIB));
    });
    let server = serve_across(&client);
    client.meet("submitted");
    client.pause();
    thread::sleep(KEEP_ALIVE * 5 / 2);
    assert!(server.stats().requests_running > 0);
    client.signal(SIGCONT);
    client.meet("continued");
    client.join();
}

fn plain_tcp_off_loopback_needs_insecure_on_both_sides(_: LinkKind) {
    let client = across_a_cable(|other_end, parent| {
        let address = plug_in(other_end, parent);
        assert_fails(builder().connect(&address), Code::Denied, "--insecure");
        exercise(&builder().insecure(true).connect(&address).unwrap(), 0);
    });
    for address in [SERVER, "tcp://0.0.0.0:0"] {
        assert_fails(services().listen(address), Code::Denied, "--insecure");
    }
    let server = serve_across(&client);
    client.join();
    assert_eq!(server.stats().sessions_opened, 1);
}
