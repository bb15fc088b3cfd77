//! Sub-channels.

use std::thread;

use ringport::{Code, Error, Limits, LinkKind};

use crate::support::resources::{is_mapped_from, resident_bytes};
use crate::support::*;
use crate::{fill_window, records};

on_both_links!(
    a_cancelled_stream_does_not_read_as_whole_although_the_service_replies,
    records_of_every_size_arrive_in_order,
    several_writers_each_keep_their_order,
    a_large_record_is_written_and_read_in_place,
    a_borrowed_record_is_not_overwritten,
    a_writer_waits_when_it_is_a_window_ahead,
    a_read_can_give_up_and_go_on,
    a_stream_that_fails_ends_in_its_error,
    a_request_without_a_stream_has_no_records,
    a_client_can_complete_a_stream_early,
    a_client_can_complete_a_stream_before_it_opens,
    a_writer_fails_once_its_sub_channel_is_closed,
    a_stalled_reader_costs_bounded_memory_and_holds_up_nothing,
    a_stalled_writer_wakes_when_its_client_cancels_closes_or_dies,
);

fn records_of_every_size_arrive_in_order(link: LinkKind) {
    fn expected() -> impl Iterator<Item = Vec<u8>> {
        let mut random = fastrand::Rng::with_seed(2);
        (0..2000).map(move |number| pattern(number, random.usize(..1 << (number % 21))))
    }
    let server = serve(link, services());
    let client = server.client(|client, _| {
        let mut call = client.submit("manual", "").unwrap();
        expected().for_each(|record| assert!(call.next_record().unwrap() == Some(&record)));
        assert_eq!(call.next_record().unwrap(), None);
        assert_eq!(call.wait().unwrap(), "end");
    });
    let stream = server.next_responder().open();
    for (number, record) in expected().enumerate() {
        match number % 2 {
            0 => stream.write(record).unwrap(),
            _ => stream.write_with(record.len(), |place| place.copy_from_slice(&record)).unwrap(),
        }
    }
    stream.close().body("end");
    client.join();
}

fn several_writers_each_keep_their_order(link: LinkKind) {
    const WRITERS: usize = 4;
    const EACH: usize = 2000;
    fn record(writer: usize, number: usize) -> Vec<u8> {
        [vec![writer as u8], pattern(writer, number * 37 % 9000)].concat()
    }
    let server = serve(link, services().limits(limits(|limits| limits.stream_window = 32 << 10)));
    let client = server.client(|client, _| {
        let (mut call, mut counts) = (client.submit("manual", "").unwrap(), [0; WRITERS]);
        while let Some(got) = call.next_record().unwrap() {
            let writer = usize::from(got[0]);
            assert!(got == record(writer, counts[writer]), "writer {writer} after {counts:?}");
            counts[writer] += 1;
        }
        assert_eq!(counts, [EACH; WRITERS]);
    });
    let stream = server.next_responder().open();
    thread::scope(|scope| {
        for id in 0..WRITERS {
            let writer = stream.writer();
            scope.spawn(move || (0..EACH).for_each(|n| writer.write(record(id, n)).unwrap()));
        }
    });
    stream.answer(Ok(""));
    client.join();
}

fn a_large_record_is_written_and_read_in_place(link: LinkKind) {
    const LEN: usize = 64 << 10;
    let server = serve(link, services());
    let client = server.client(|client, _| {
        let mut call = client.submit("manual", "").unwrap();
        let record = call.next_record().unwrap().unwrap();
        assert!(record == pattern(0, LEN));
        assert_eq!(is_mapped_from("ringport-lane", record), client.link() != LinkKind::Tcp);
    });
    let stream = server.next_responder().open();
    let fill = |place: &mut [u8]| {
        assert_eq!(is_mapped_from("ringport-lane", place), link != LinkKind::Tcp);
        place.copy_from_slice(&pattern(0, LEN));
    };
    stream.write_with(LEN, fill).unwrap();
    stream.answer(Ok(""));
    client.join();
}

fn a_borrowed_record_is_not_overwritten(link: LinkKind) {
    const LEN: usize = 100_000;
    const ROUNDS: usize = 60;
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let mut call = client.submit("manual", "").unwrap();
        for number in 0..ROUNDS {
            let record = call.next_record().unwrap().unwrap();
            client.call("echo", "").unwrap();
            parent.meet("all credit has arrived");
            parent.meet("the writer is as far ahead as it can be");
            assert!(record == [number as u8; LEN]);
        }
    });
    let (stream, mut next) = (server.next_responder().open(), 0);
    let mut run_ahead = || {
        while stream.try_write_with(LEN, |place| place.fill(next)).is_ok() {
            next += 1;
        }
    };
    run_ahead();
    for _ in 0..ROUNDS {
        client.meet("all credit has arrived");
        run_ahead();
        client.meet("the writer is as far ahead as it can be");
    }
    client.join();
    stream.answer(Ok(""));
}

fn a_writer_waits_when_it_is_a_window_ahead(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let mut call = client.submit("manual", "").unwrap();
        let written: usize = parent.receive();
        let expected = [vec![vec![1; 10_000]; written], vec![vec![2]]].concat();
        assert!(records(&mut call) == expected);
    });
    let stream = server.next_responder().open();
    let written = fill_window(&stream, &[1; 10_000]);
    assert!(written.abs_diff(Limits::default().stream_window / 10_000) <= 1, "{written}");
    assert_eq!(code(stream.write_timeout([9], BRIEFLY)), Code::TimedOut);
    assert_eq!(code(stream.try_write_with(1, |_| panic!("there is no room"))), Code::WouldBlock);
    client.send(written);
    stream.write([2]).unwrap();
    stream.answer(Ok(""));
    client.join();
}

fn a_read_can_give_up_and_go_on(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let mut call = client.submit("manual", "").unwrap();
        assert_eq!(code(call.try_next_record()), Code::WouldBlock);
        assert_eq!(code(call.next_record_timeout(BRIEFLY)), Code::TimedOut);
        parent.meet("write");
        await_eq(|| call.try_next_record().map(|record| record == Some(b"one")), Ok(true));
        assert_eq!(call.wait_timeout(PATIENCE).unwrap(), "end");
        assert_eq!(records(&mut call), [b"two"]);
    });
    let stream = server.next_responder().open();
    client.meet("write");
    stream.write("one").unwrap();
    stream.write("two").unwrap();
    stream.answer(Ok("end"));
    client.join();
}

fn a_stream_that_fails_ends_in_its_error(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, _| {
        let mut call = client.submit("manual", "").unwrap();
        assert_eq!(call.next_record().unwrap().unwrap(), b"one");
        assert_fails(call.next_record(), Code::Failed, "disk on fire");
        assert_fails(call.next_record(), Code::Failed, "disk on fire");
        assert_fails(call.wait(), Code::Failed, "disk on fire");
    });
    let stream = server.next_responder().open();
    stream.write("one").unwrap();
    stream.answer(Err::<&str, _>(Error::failed("disk on fire")));
    client.join();
}

fn a_request_without_a_stream_has_no_records(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, _| {
        let mut call = client.submit("echo", "reply").unwrap();
        assert_eq!(call.next_record().unwrap(), None);
        assert_eq!(call.wait().unwrap(), "reply");
    });
    client.join();
}

fn a_client_can_complete_a_stream_early(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, _| {
        let mut call = client.submit("manual", "").unwrap();
        assert_eq!(call.next_record().unwrap().unwrap(), b"more");
        call.stop_records();
        assert_eq!(call.next_record().unwrap(), None);
        assert_eq!(call.wait().unwrap(), "stopped");
    });
    let stream = server.next_responder().open();
    assert_eq!(code((0..).try_for_each(|_| stream.write("more"))), Code::StreamClosed);
    assert!(!stream.signals().is_cancelled());
    stream.answer(Ok("stopped"));
    client.join();
}

fn a_client_can_complete_a_stream_before_it_opens(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let mut call = client.submit("manual", "").unwrap();
        call.stop_records();
        client.call("echo", "").unwrap();
        parent.meet("completed");
        assert_eq!(call.wait().unwrap(), "stopped");
    });
    client.meet("completed");
    let stream = server.next_responder().open();
    assert_eq!(server.request_states(), ["scc"]);
    assert_eq!(code(stream.write("unwanted")), Code::StreamClosed);
    stream.answer(Ok("stopped"));
    client.join();
}

fn a_writer_fails_once_its_sub_channel_is_closed(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let mut call = client.submit("manual", "").unwrap();
        assert_eq!(parent.receive::<usize>(), records(&mut call).len());
    });
    let stream = server.next_responder().open();
    let (written, writer) = (fill_window(&stream, &[0; 1000]), stream.writer());
    let waiting = thread::spawn(move || writer.write("too late"));
    stream.answer(Ok(""));
    assert_eq!(code(waiting.join().unwrap()), Code::StreamClosed);
    client.send(written);
    client.join();
}

fn a_stalled_reader_costs_bounded_memory_and_holds_up_nothing(link: LinkKind) {
    const ALLOWANCE: usize = 16 << 20;
    let server = serve(link, services());
    let baseline = resident_bytes();
    let client = server.client(|client, parent| {
        let baseline = resident_bytes();
        let _stalled = [0, 1000].map(|len| client.submit("endless", vec![1; len]).unwrap());
        let mut lively = client.submit("endless", [2; 1000]).unwrap();
        for _ in 0..100 {
            (0..1000).for_each(|_| assert_eq!(lively.next_record().unwrap().unwrap(), [2; 1000]));
            assert_eq!(client.call("pooled_echo", "still here").unwrap(), "still here");
        }
        assert!(resident_bytes() < baseline + ALLOWANCE);
        parent.meet("100 MB have passed the stalled streams");
        parent.meet("measured");
    });
    client.meet("100 MB have passed the stalled streams");
    assert!(resident_bytes() < baseline + ALLOWANCE);
    client.meet("measured");
    client.join();
}

fn a_stalled_writer_wakes_when_its_client_cancels_closes_or_dies(link: LinkKind) {
    let server = serve(link, services());
    for ending in ["cancel", "drop", "shut down", "die"] {
        let client = server.client(|client, parent| {
            let call = client.submit("manual", "").unwrap();
            match parent.receive::<String>().as_str() {
                "cancel" => call.cancel(),
                "drop" => drop(call),
                "shut down" => client.start_shutdown(ringport::Shutdown::Forceful).unwrap(),
                _ => nix::sys::signal::raise(nix::sys::signal::SIGKILL).unwrap(),
            }
            parent.stay();
        });
        let stream = server.next_responder().open();
        fill_window(&stream, &[0; 1000]);
        client.send(ending);
        assert_eq!(code(stream.write("more")), Code::Cancelled, "{ending}");
        stream.answer(Ok(""));
        client.kill();
        server.await_state("vacant");
    }
}

fn a_cancelled_stream_does_not_read_as_whole_although_the_service_replies(link: LinkKind) {
    let stubborn = |_, responder: ringport::Responder| {
        let records = responder.open();
        while records.write("again").is_ok() {}
        records.close().body("so far");
    };
    let server = serve(link, services().service("stubborn", stubborn));
    let client = server.client(|client, _| {
        let [mut read, skipped] = [(); 2].map(|()| client.submit("stubborn", "").unwrap());
        read.cancel();
        skipped.cancel();
        let end = std::iter::repeat_with(|| read.next_record().map(|record| record.is_some()))
            .find(|outcome| *outcome != Ok(true));
        assert_fails(end.unwrap(), Code::StreamClosed, "cut short");
        assert_eq!(read.wait().unwrap(), "so far");
        assert_eq!(skipped.wait().unwrap(), "so far");
    });
    client.join();
}
