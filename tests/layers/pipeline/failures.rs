//! Stages that fail, and peers that die while a stage is at work.

use std::thread;

use ringport::{Code, LinkKind, Shutdown};

use super::probe::*;
use crate::support::*;

on_both_links!(
    a_failing_stage_ends_the_session_with_its_name,
    the_cause_reaches_the_client_although_a_reply_is_held,
    a_stream_that_lost_a_record_in_a_stage_does_not_end_cleanly,
    a_drain_that_lost_its_last_reply_in_a_stage_does_not_end_cleanly,
    a_client_killed_meanwhile_is_collected_and_its_stage_closed_after_its_work,
    a_reply_in_a_stage_outlives_its_server,
    a_forceful_shutdown_does_not_wait_for_a_stage,
);

fn a_failing_stage_ends_the_session_with_its_name(link: LinkKind) {
    let server = serve_probed(link);
    let client = server.visitor(|address, _| {
        for (wait, place) in WAITS.into_iter().flat_map(|wait| PLACES.map(|place| (wait, place))) {
            let (_, direction) = place.split_once(' ').unwrap();
            let failed = format!("stage `probe` failed on an {direction} message");
            for (order, words) in [
                ("fail", format!("{failed}: as ordered")),
                ("panic", format!("{failed}: it panicked")),
                ("bloat", format!("the stages made an {direction} message of")),
            ] {
                let client = connect_probed(&address);
                let call = client.submit("echo", format!("{order} {place}")).unwrap();
                assert_fails(wait(&client, call), Code::Protocol, &words);
                assert_fails(client.call("echo", ""), Code::Protocol, &words);
            }
        }
        await_eq(closed, 36);
    });
    client.join();
    server.await_state("vacant");
    await_eq(closed, 36);
}

fn the_cause_reaches_the_client_although_a_reply_is_held(link: LinkKind) {
    let server = serve_probed(link);
    let client = server.visitor(|address, _| {
        let client = connect_probed(&address);
        let _held = client.submit("echo", "hold server outgoing").unwrap();
        assert_fails(client.call("echo", "fail server incoming"), Code::Protocol, "`probe`");
    });
    client.join();
}

fn a_stream_that_lost_a_record_in_a_stage_does_not_end_cleanly(link: LinkKind) {
    let server = serve_probed(link);
    let client = server.visitor(|address, _| {
        let client = connect_probed(&address);
        let mut call = client.submit("manual", "").unwrap();
        assert_eq!(call.next_record().unwrap().unwrap(), b"earlier");
        assert_fails(call.next_record(), Code::Protocol, "`probe`");
    });
    let records = server.next_responder().open();
    for record in ["earlier", "fail server outgoing", "later"] {
        let _ = records.write(record);
    }
    records.answer(Ok(""));
    client.join();
}

fn a_drain_that_lost_its_last_reply_in_a_stage_does_not_end_cleanly(link: LinkKind) {
    let server = serve_probed(link);
    let client = server.visitor(|address, _| {
        let error = connect_probed(&address).call("manual", "").unwrap_err();
        assert_eq!((error.code(), error.may_have_run()), (Code::Protocol, true));
    });
    let responder = server.next_responder();
    server.start_shutdown(Shutdown::Graceful);
    responder.body("fail server outgoing");
    client.join();
}

fn a_client_killed_meanwhile_is_collected_and_its_stage_closed_after_its_work(link: LinkKind) {
    let server = serve_probed(link);
    for (earlier, place) in PLACES[1..3].iter().enumerate() {
        let client = spawn((server.address().to_owned(), place.to_string()), |(to, place), _| {
            connect_probed(&to).call("echo", format!("hold {place}")).unwrap();
        });
        await_that(is_holding);
        client.kill();
        assert_at_rest();
        assert_eq!(closed(), earlier);
        release();
        server.await_state("vacant");
        await_eq(closed, earlier + 1);
    }
}

fn a_reply_in_a_stage_outlives_its_server(link: LinkKind) {
    for wait in WAITS {
        let server = spawn(link == LinkKind::Tcp, |is_tcp, parent| {
            let server = serve_probed(if is_tcp { LinkKind::Tcp } else { LinkKind::SharedMemory });
            parent.send(server.address());
            parent.stay();
        });
        let client = connect_probed(&server.receive::<String>());
        let unanswered = client.submit("manual", "").unwrap();
        let call = client.submit("echo", "hold client incoming").unwrap();
        thread::scope(|scope| {
            let waiter = scope.spawn(|| wait(&client, call));
            await_that(is_holding);
            server.kill();
            assert_at_rest();
            release();
            assert_eq!(waiter.join().unwrap().unwrap(), "hold client incoming");
        });
        assert_eq!(code(wait(&client, unanswered)), Code::ConnectionLost);
    }
}

fn a_forceful_shutdown_does_not_wait_for_a_stage(link: LinkKind) {
    let server = serve_probed(link);
    let client = server.visitor(|address, _| {
        let outcome = connect_probed(&address).call("echo", "hold server outgoing");
        assert_eq!(code(outcome), Code::ConnectionLost);
    });
    await_that(is_holding);
    server.start_shutdown(Shutdown::Forceful);
    server.wait_timeout(PATIENCE).unwrap();
    client.join();
    assert_eq!(closed(), 0);
    release();
    await_eq(closed, 1);
}
