//! Clients that are killed.

use std::io::Write;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use ringport::{Blob, LinkKind};
use ringport_wire::frame::Header;

use crate::rig::*;
use crate::support::*;

on_both_links!(a_thousand_killed_clients_leave_nothing_behind);

/// What a client does before it is killed.
const LIVES: [fn(String, &Line); 8] = [
    |address, parent| await_death(dial(&address), parent),
    |address, parent| {
        let socket = dial(&address);
        (&**socket).write_all(b"RINGPO").unwrap();
        await_death(socket, parent);
    },
    |address, parent| await_death(connect(&address), parent),
    |address, parent| {
        let mut raw = Raw::connect(&address);
        raw.send(Header { value: 8 * MIB as u32, ..raw.header(0, "whole") }, &[0; 1000]);
        await_death(raw, parent);
    },
    |address, parent| {
        let (client, body) = (connect(&address), whole_body());
        parent.send(());
        loop {
            client.call("whole", &body).unwrap();
        }
    },
    |address, parent| {
        let client = connect(&address);
        let request = client.request("watched").attach(Blob::copy_from(&[1; 5000]).unwrap());
        let mut call = request.submit("").unwrap();
        call.next_record().unwrap();
        await_death(call, parent);
    },
    |address, parent| {
        let mut call = connect(&address).submit("endless", [0; 10_000]).unwrap();
        call.next_record().unwrap();
        parent.send(());
        call.wait().unwrap();
    },
    |address, parent| {
        let (mut upload, mut call) = connect(&address).request("unfinished").duplex("").unwrap();
        upload.write([0; 10_000]).unwrap();
        call.next_record().unwrap();
        await_death((upload, call), parent);
    },
];

fn await_death<T>(_held: T, parent: &Line) {
    parent.send(());
    parent.stay();
}

fn whole_body() -> Vec<u8> {
    vec![7; 300 * KIB]
}

fn a_thousand_killed_clients_leave_nothing_behind(link: LinkKind) {
    const ROUNDS: usize = 1000 / LIVES.len();
    static CANCELS: AtomicUsize = AtomicUsize::new(0);
    static BROKEN_UPLOADS: AtomicUsize = AtomicUsize::new(0);
    let _log = Log::capture();
    let services = all_services()
        .inline_service("whole", |request, responder| {
            assert!(request.body() == whole_body(), "a part of a request was delivered");
            responder.body("");
        })
        .service("watched", |_request, responder| {
            let records = responder.open();
            records.write("running").unwrap();
            CANCELS.fetch_add(records.signals().wait_cancelled(None).unwrap().into(), Relaxed);
            records.answer(Ok(""));
        })
        .service("unfinished", |mut request, responder| {
            let (mut upload, records) = (request.take_upload().unwrap(), responder.open());
            records.write(upload.next_record().unwrap().unwrap()).unwrap();
            BROKEN_UPLOADS.fetch_add(upload.next_record().is_err().into(), Relaxed);
            records.answer(Ok(""));
        });
    let server = serve(link, services);
    let baseline = Baseline::take();
    let bystander = Bystander::join(&server);

    let (mut random, mut warm) = (fastrand::Rng::with_seed(3), 0);
    for round in 0..ROUNDS {
        let clients = LIVES.map(|life| server.visitor(life));
        clients.iter().for_each(|client| client.receive::<()>());
        thread::sleep(Duration::from_micros(random.u64(..1000)));
        clients.into_iter().for_each(Process::kill);
        await_eq(|| server.sessions().len(), 1);
        if round == ROUNDS / 5 {
            warm = resources::resident_bytes();
        }
    }
    bystander.dismiss();
    baseline.await_return();
    assert_eq!([CANCELS.load(Relaxed), BROKEN_UPLOADS.load(Relaxed)], [ROUNDS; 2]);
    // The allocator keeps some. Keeping one message or one window a round would be 30 MB or more.
    let growth = resources::resident_bytes().saturating_sub(warm);
    assert!(growth < 24 * MIB, "resident memory grew by {growth} bytes");
}
