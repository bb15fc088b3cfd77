//! Messages through an outbox, a link that takes frames when it likes, and an inbox.

mod support;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use ringport_wire::Code;
use ringport_wire::frame::{Header, Kind, RequestId};
use ringport_wire::limits::{MAX_ERROR_MESSAGE, MAX_FRAME};
use ringport_wire::link::Sent;
use ringport_wire::outbox::Outbox;
use support::{Pipe, blob, drain, seeded};

const MAX_MESSAGE: u32 = 1 << 20;

/// What a receiver can tell of a frame or a whole message.
type Seen = (Kind, RequestId, Vec<u8>);

fn body(len: usize, salt: usize) -> Vec<u8> {
    (0..len).map(|index| ((index + salt) % 251) as u8).collect()
}

fn script() -> impl Strategy<Value = Vec<Sent>> {
    vec(select(&[Sent::Delivered, Sent::Buffered, Sent::Full, Sent::Full][..]), 0..200)
}

/// A link's largest payload, and lengths that crowd round its multiples.
fn sizes() -> impl Strategy<Value = (usize, Vec<usize>)> {
    prop_oneof![8 => 8..300usize, 1 => Just(MAX_FRAME)].prop_flat_map(|max| {
        let edge = (0..4usize, 0..3usize).prop_map(move |(n, by)| (n * max + by).saturating_sub(1));
        (Just(max), vec(prop_oneof![edge, 0..3000usize], 1..12))
    })
}

fn scripted(max_payload: usize, script: Vec<Sent>) -> (Pipe, Outbox) {
    let pipe = Pipe::new(max_payload);
    pipe.state().script = script.into();
    (pipe.clone(), pipe.outbox())
}

/// Flushes only while the outbox asks for it, as a link's reader does, and reads what has arrived.
fn settle(pipe: &Pipe, outbox: &Outbox) -> Vec<Seen> {
    let attempts = pipe.state().script.len() + 1;
    (0..attempts).take_while(|_| outbox.has_backlog()).for_each(|_| outbox.lock().flush());
    assert!(!outbox.has_backlog());
    assert_eq!(outbox.lock().backlog_frames(), 0);
    let arrived = drain(&mut pipe.inbox(MAX_MESSAGE)).unwrap();
    arrived.into_iter().map(|(header, body)| (header.kind, header.id, body)).collect()
}

fn frame(kind: Kind, id: u32, value: u32, len: usize) -> Vec<u8> {
    let header = Header { len: len as u32, value, ..Header::new(kind, RequestId(id)) };
    [&header.to_bytes()[..], &body(len, 0)].concat()
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn messages_of_any_size_arrive_intact_and_in_order(
        (max_payload, lengths) in sizes(),
        plan in vec((select(&[Kind::Request, Kind::Reply, Kind::Record][..]), any::<[bool; 2]>()), 12),
        script in script(),
    ) {
        let (pipe, outbox) = scripted(max_payload, script);
        let (mut messages, mut credits) = (Vec::new(), Vec::new());
        for (number, (len, (kind, [credit, flush]))) in lengths.into_iter().zip(plan).enumerate() {
            let (id, body) = (RequestId(number as u32), body(len, number));
            outbox.lock().send(Header::new(kind, id), &body);
            messages.push((kind, id, body));
            if credit {
                outbox.lock().signal(Header::new(Kind::Credit, id));
                credits.push((Kind::Credit, id, Vec::new()));
            }
            if flush {
                outbox.lock().flush();
            }
        }
        let arrived = settle(&pipe, &outbox).into_iter().partition(|seen| seen.0 == Kind::Credit);
        prop_assert_eq!(arrived, (credits, messages));
    }

    #[test]
    fn a_blobs_bytes_arrive_whole_before_their_message(
        (max_payload, lengths) in sizes(),
        script in script(),
    ) {
        let (pipe, outbox) = scripted(max_payload, script);
        let mut expected = Vec::new();
        for (number, len) in lengths.into_iter().enumerate() {
            let (id, bytes) = (RequestId(number as u32), body(len, number));
            outbox.lock().send_blob(id, blob(&bytes));
            outbox.lock().signal(Header::new(Kind::Request, id));
            expected.push((Kind::Blob, id, (len as u64).to_le_bytes().into()));
            expected.extend(bytes.chunks(max_payload).map(|part| (Kind::BlobData, id, part.into())));
            expected.push((Kind::Request, id, Vec::new()));
        }
        prop_assert_eq!(settle(&pipe, &outbox), expected);
    }

    #[test]
    fn a_cancel_never_overtakes_its_request(
        (max_payload, lengths) in sizes(),
        lag in 0..3u32,
        script in script(),
    ) {
        let (pipe, outbox) = scripted(max_payload, script);
        let count = lengths.len() as u32;
        for turn in 0..count + lag {
            if let Some(&len) = lengths.get(turn as usize) {
                outbox.lock().send(Header::new(Kind::Request, RequestId(turn)), &body(len, 0));
            }
            if let Some(earlier) = turn.checked_sub(lag) {
                outbox.lock().signal(Header::new(Kind::Cancel, RequestId(earlier)));
            }
        }
        let arrived = settle(&pipe, &outbox);
        prop_assert_eq!(arrived.len(), 2 * lengths.len());
        for id in (0..count).map(RequestId) {
            let kinds: Vec<_> = arrived.iter().filter(|seen| seen.1 == id).map(|s| s.0).collect();
            prop_assert_eq!(kinds, [Kind::Request, Kind::Cancel]);
        }
    }

    #[test]
    fn credits_and_cancels_overtake_a_message_that_is_under_way(
        urgent in select(&[Kind::Credit, Kind::Cancel][..]),
        frames_taken in 0..10usize,
        script in script(),
    ) {
        let mut start = vec![Sent::Delivered; frames_taken];
        start.extend([Sent::Full; 8]);
        let (pipe, outbox) = scripted(100, start);
        let (bulk, other) = (RequestId(1), RequestId(2));
        outbox.lock().send(Header::new(Kind::Record, bulk), &body(1000, 0));
        pipe.state().is_stalled = true;
        outbox.lock().signal(Header::new(Kind::End, bulk));
        outbox.lock().signal(Header::new(urgent, other));
        pipe.state().is_stalled = false;
        pipe.state().script = script.into();
        let expected =
            [(urgent, other, vec![]), (Kind::Record, bulk, body(1000, 0)), (Kind::End, bulk, vec![])];
        prop_assert_eq!(settle(&pipe, &outbox), expected);
    }

    #[test]
    fn any_frames_give_messages_of_their_stated_length_or_a_violation(
        frames in vec(
            (
                select(&[Kind::Record, Kind::Piece, Kind::Piece, Kind::Credit, Kind::End][..]),
                0..2u32,
                prop_oneof![9 => 0..8u32, 1 => any::<u32>()],
                0..4usize,
            ),
            0..6,
        ),
        noise in vec(any::<u8>(), 0..40),
    ) {
        let frames = frames.into_iter().flat_map(|(kind, id, value, len)| frame(kind, id, value, len));
        match drain(&mut Pipe::holding(&frames.chain(noise).collect::<Vec<_>>()).inbox(6)) {
            Ok(arrived) => {
                for (header, body) in arrived {
                    let is_message = header.kind.starts_message();
                    let stated = if is_message { header.value } else { header.len };
                    prop_assert_eq!(body.len(), stated as usize);
                    prop_assert!(header.kind != Kind::Piece && stated <= 6);
                }
            }
            Err(error) => prop_assert_eq!(error.code(), Code::Protocol),
        }
    }
}

#[test]
fn each_way_of_breaking_a_message_is_a_violation() {
    let read = |frames: &[Vec<u8>]| {
        let arrived = drain(&mut Pipe::holding(&frames.concat()).inbox(1024));
        arrived.map(|arrived| arrived.len()).map_err(|error| error.code())
    };
    let (start, longest) = (|| frame(Kind::Request, 1, 10, 4), MAX_ERROR_MESSAGE);
    assert_eq!(read(&[start(), frame(Kind::Cancel, 2, 0, 0), frame(Kind::Piece, 1, 0, 6)]), Ok(2));
    assert_eq!(read(&[frame(Kind::Request, 1, 1024, 1024)]), Ok(1));
    assert_eq!(read(&[frame(Kind::Error, 1, longest as u32, longest)]), Ok(1));
    for (what, frames) in [
        ("over the limit", vec![frame(Kind::Request, 1, 1025, 1025)]),
        ("claims to be over the limit", vec![frame(Kind::Request, 1, 1025, 0)]),
        ("an error over its own limit", vec![frame(Kind::Error, 1, longest as u32 + 1, 0)]),
        ("shorter than its first frame", vec![frame(Kind::Request, 1, 3, 4)]),
        ("a piece of nothing", vec![frame(Kind::Piece, 1, 0, 6)]),
        ("a piece with another id", vec![start(), frame(Kind::Piece, 2, 0, 6)]),
        ("a piece too long", vec![start(), frame(Kind::Piece, 1, 0, 7)]),
        ("another message between", vec![start(), frame(Kind::Request, 1, 6, 6)]),
        ("an end between", vec![start(), frame(Kind::End, 1, 0, 0)]),
        ("an urgent payload between", vec![start(), frame(Kind::Credit, 1, 0, 1)]),
    ] {
        assert_eq!(read(&frames), Err(Code::Protocol), "{what}");
    }
}
