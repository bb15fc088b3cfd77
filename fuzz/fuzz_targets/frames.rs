//! A TCP client that sends frames, lies about them, sends noise, and reads when it likes.

#![no_main]

use libfuzzer_sys::fuzz_target;
use ringport_fuzz::{Bytestream, Input, Session};
use ringport_wire::frame::{Header, Kind};
use ringport_wire::limits::MAX_FRAME;
use ringport_wire::link::LinkKind;

fuzz_target!(|bytes: &[u8]| {
    let (mut input, stream) = (Input(bytes), Bytestream::new());
    let mut session = Session::open(LinkKind::Tcp, ringport_tcp::link(stream.clone()));
    while let Some(choice) = input.choice() {
        match choice % 8 {
            0..4 => {
                let (header, payload) = input.frame(MAX_FRAME);
                stream.feed(&header.to_bytes());
                stream.feed(&payload);
            }
            4 => stream.feed(input.bytes()),
            5 => stream.make_room(input.number() as u16 as usize),
            _ => session.act(input.array::<1>()[0]),
        }
    }
    let answers = stream.close();
    session.finish();
    check_frames(&answers);
});

/// What the server sent is a run of frames, and none comes after its last.
fn check_frames(mut bytes: &[u8]) {
    let mut has_closed = false;
    while let Some((header, rest)) = bytes.split_first_chunk() {
        let header = Header::from_bytes(*header).expect("the server sent a malformed frame");
        assert!(!has_closed, "{header:?} follows Closed");
        has_closed = header.kind == Kind::Closed;
        bytes = rest.get(header.len as usize..).unwrap_or_default();
    }
}
