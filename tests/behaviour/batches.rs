//! Writing many records at once.

use ringport::{Code, LinkKind};

use crate::support::*;

on_both_links!(
    many_records_arrive_one_by_one_both_ways,
    a_record_that_is_too_large_stops_the_rest_and_loses_none_before_it,
    a_cancel_ends_an_endless_batch,
);

/// Lengths on both sides of a batch's size, in many windows' worth of records.
fn varied() -> impl Iterator<Item = Vec<u8>> {
    let lens = [0, 1, 64, 64, 64, 0, 300, 8187, 8188, 8189, 5, 70_000].into_iter().cycle();
    lens.take(600).enumerate().map(|(seed, len)| pattern(seed, len))
}

fn many_records_arrive_one_by_one_both_ways(link: LinkKind) {
    let server = serve(link, services().limits(limits(|limits| limits.stream_window = 32 << 10)));
    let client = server.client(|client, _| {
        let (mut upload, mut call) = client.request("manual").duplex("").unwrap();
        upload.write_many(varied()).unwrap();
        upload.write_many([""; 0]).unwrap();
        upload.write("last").unwrap();
        upload.finish();
        assert!(crate::records(&mut call).into_iter().eq(varied().chain([b"last".into()])));
        assert_eq!(call.wait().unwrap(), "end");
    });
    let (mut request, responder) = server.next_request();
    let (mut upload, stream) = (request.take_upload().unwrap(), responder.open());
    let uploaded = std::iter::from_fn(|| upload.next_record().unwrap().map(<[u8]>::to_vec));
    assert!(uploaded.eq(varied().chain([b"last".into()])));
    stream.write_many(varied()).unwrap();
    stream.write("last").unwrap();
    stream.answer(Ok("end"));
    client.join();
}

fn a_record_that_is_too_large_stops_the_rest_and_loses_none_before_it(link: LinkKind) {
    let server = serve(link, services().limits(limits(|limits| limits.max_message = 1024)));
    let client = server.client(|client, _| {
        let lens = crate::records(&mut client.submit("manual", "").unwrap());
        assert_eq!(Vec::from_iter(lens.iter().map(Vec::len)), [600, 600, 1024, 3]);
    });
    let stream = server.next_responder().open();
    let records = [600, 600, 1024, 3, 1025, 4].map(|len| vec![0; len]);
    assert_fails(stream.write_many(records), Code::TooLarge, "record too large");
    stream.answer(Ok(""));
    client.join();
}

fn a_cancel_ends_an_endless_batch(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, _| {
        let mut call = client.submit("manual", "").unwrap();
        for number in 0..100_000u64 {
            assert_eq!(call.next_record().unwrap().unwrap(), number.to_le_bytes());
        }
        call.cancel();
        assert_eq!(code(call.wait()), Code::Cancelled);
    });
    let stream = server.next_responder().open();
    let outcome = stream.write_many((0u64..).map(u64::to_le_bytes));
    stream.answer(outcome.map(|()| ""));
    client.join();
}
