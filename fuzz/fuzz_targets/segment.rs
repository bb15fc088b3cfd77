//! A local client that writes what it likes to its session's memory and socket, between the
//! server's steps.

#![no_main]

use std::fs::File;
use std::net::Shutdown::Both;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use ringport_fuzz::{Input, RING_SIZE, Session, socket_pair};
use ringport_ipc::{Segment, link, socket};
use ringport_wire::link::LinkKind;
use ringport_wire::{Bytes, Deadline};

const CONTROL_PAGE: u64 = 4096;
const LINE: u64 = 64;
const RING: u64 = RING_SIZE as u64;

static BLOB: LazyLock<File> = LazyLock::new(|| {
    let file = File::from(memfd_create(c"blob", MFdFlags::MFD_ALLOW_SEALING).unwrap());
    file.write_all_at(&[7; 100], 0).unwrap();
    let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_WRITE;
    fcntl(&file, FcntlArg::F_ADD_SEALS(seals)).unwrap();
    file
});
static NULL: LazyLock<File> = LazyLock::new(|| File::open("/dev/null").unwrap());

fuzz_target!(|bytes: &[u8]| {
    let ([near, far], (segment, memory)) = (socket_pair(), Segment::create(RING_SIZE).unwrap());
    socket::send_descriptor(&near, memory.as_fd()).unwrap();
    let (mut sender, mut receiver) = link::client(far.clone(), RING_SIZE, Deadline::Never).unwrap();
    let mut session = Session::open(LinkKind::SharedMemory, link::server(near, segment, true));

    let (mut input, memory) = (Input(bytes), File::from(memory));
    let poke = |offset: u64, bytes: &[u8]| memory.write_all_at(bytes, offset).unwrap();
    // Both cursors start here, and a frame's stamp is its position with the low bit set.
    let mut start = [0; 8];
    memory.read_exact_at(&mut start, 0).unwrap();
    let position = |lines: u64| u64::from_le_bytes(start).wrapping_add(lines.wrapping_mul(LINE));

    while let Some(choice) = input.choice() {
        // A sealed blob, memory that is not sealed against writes, and no memory at all.
        let descriptor = [BLOB.as_fd(), memory.as_fd(), NULL.as_fd()][choice as usize / 16 % 3];
        match choice % 16 {
            0..4 => {
                let (header, payload) = input.frame(sender.max_payload());
                let _ = sender.try_send(header.pack(), &payload);
            }
            4 => {
                let (header, payload) = input.frame(sender.max_payload());
                let _ = sender.try_pass(header.pack(), &payload, descriptor);
            }
            5 => {
                let at = position(input.number());
                poke(CONTROL_PAGE + at % RING, &(at | 1).to_le_bytes());
                poke(CONTROL_PAGE + at % RING + 8, &input.array::<16>());
            }
            6 => poke(CONTROL_PAGE + input.number() % (2 * RING - LINE), input.bytes()),
            7 => poke(input.number() % 4 * 128, &input.number().to_le_bytes()),
            8 => poke(input.number() % 2 * 128, &position(input.number()).to_le_bytes()),
            9 => drop(socket::send_descriptor(&far, descriptor)),
            10 => drop(socket::ring(&far)),
            11 => {
                (0..input.number() % 64).for_each(|_| _ = receiver.try_receive(&mut Bytes::new()))
            }
            _ => session.act(input.array::<1>()[0]),
        }
    }
    far.shutdown(Both).unwrap();
    session.finish();
});
