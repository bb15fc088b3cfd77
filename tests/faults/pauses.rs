//! Processes that are stopped for a while.

use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal::SIGCONT;
use ringport::{Code, LinkKind};

use crate::rig::*;
use crate::support::*;

on_both_links!(
    nothing_is_lost_when_either_side_is_stopped_at_random,
    deadlines_hold_while_the_server_is_stopped,
    a_stopped_client_holds_nobody_else_up,
);

fn serve_all(address: String, parent: &Line) {
    stand_by(all_services(), &address, parent);
}

fn nothing_is_lost_when_either_side_is_stopped_at_random(link: LinkKind) {
    let (server, address) = serve_elsewhere(&fresh_address(link), serve_all);
    let client = spawn(address, |address, parent| {
        let client = connect(&address);
        let work = [client.clone(), client].map(|c| Repeater::start(move |n| exercise(&c, n)));
        parent.meet("working");
        parent.meet("enough");
        work.into_iter().for_each(Repeater::finish);
    });
    client.meet("working");
    let mut random = fastrand::Rng::with_seed(7);
    for _ in 0..150 {
        let stopped = &[&server, &client][random.choice([0..1, 1..2, 0..2]).unwrap()];
        stopped.iter().for_each(|process| process.pause());
        for process in stopped {
            thread::sleep(Duration::from_micros(random.u64(..5000)));
            process.signal(SIGCONT);
        }
        thread::sleep(Duration::from_micros(random.u64(..3000)));
    }
    client.meet("enough");
    client.join();
}

fn deadlines_hold_while_the_server_is_stopped(link: LinkKind) {
    let (server, address) = serve_elsewhere(&fresh_address(link), serve_all);
    let client = connect(&address);
    server.pause();
    let large = pattern(0, 2 * MIB);
    let (patient, stream) = (client.submit("echo", &large).unwrap(), submit_numbered(&client, 500));
    assert_eq!(code(client.call_timeout("echo", "", BRIEFLY)), Code::TimedOut);
    assert_eq!(code(builder().connect_timeout(BRIEFLY).connect(&address)), Code::TimedOut);
    server.signal(SIGCONT);
    assert!(patient.wait().unwrap() == large);
    read_numbered(stream, 500);
}

fn a_stopped_client_holds_nobody_else_up(link: LinkKind) {
    let server = serve(link, all_services());
    let client = server.client(|client, parent| {
        let stream = submit_numbered(&client, 2000);
        parent.meet("submitted");
        parent.meet("continued");
        read_numbered(stream, 2000);
    });
    client.meet("submitted");
    client.pause();
    server.client(|client, _| exercise(&client, 0)).join();
    server.await_requests(&["sco"]);
    client.signal(SIGCONT);
    client.meet("continued");
    client.join();
}
