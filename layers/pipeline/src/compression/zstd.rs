//! Each message as zstd frames (RFC 8878) that depend on nothing, and so can be made in parallel.

use std::cell::Cell;
use std::sync::{Arc, OnceLock};
use std::thread::LocalKey;

use ringport_ipc::threads::Threads;
use ringport_wire::{Error, Result};
use zstd::bulk::{Compressor, Decompressor};

use super::ON_THE_SPOT;
use super::trailer::{self, Arrived, Packed, damaged};
use crate::parallel::{THREAD_NAME, thread_limit};
use crate::stage::panicked;
use crate::{Done, Stage};

/// Bytes of a message in one frame: a few milliseconds of work, at little cost in size.
const FRAME: usize = 1 << 20;
/// Bytes under which a frame's own overhead leaves nothing to gain.
const TOO_SHORT: usize = 32;

thread_local! {
    // These carry nothing from one frame to the next. They are kept only for their memory.
    static COMPRESSOR: Cell<Option<Compressor<'static>>> = const { Cell::new(None) };
    static DECOMPRESSOR: Cell<Option<Decompressor<'static>>> = const { Cell::new(None) };
}

pub(super) struct Zstd {
    threads: Arc<Threads>,
    max_len: usize,
}

/// A message whose frames are being made. The thread that is last to let go of it finishes it.
struct Job {
    message: Vec<u8>,
    frames: Vec<OnceLock<Result<Vec<u8>>>>,
    done: Done,
}

impl Zstd {
    pub(super) fn new(max_len: usize) -> Self {
        Self { threads: Threads::background(THREAD_NAME, thread_limit()), max_len }
    }

    fn compress_in_parallel(&self, message: Vec<u8>, done: Done) {
        let count = message.len().div_ceil(FRAME);
        let job = Arc::new(Job { message, frames: vec![OnceLock::new(); count], done });
        for (index, job) in std::iter::repeat_n(job, count).enumerate() {
            self.threads.run(move || {
                let rest = &job.message[index * FRAME..];
                job.frames[index].get_or_init(|| compress(&rest[..rest.len().min(FRAME)]));
                Arc::into_inner(job).into_iter().for_each(Job::finish);
            });
        }
    }
}

impl Stage for Zstd {
    fn outgoing(&mut self, message: Vec<u8>, done: Done) {
        match message.len() {
            ..TOO_SHORT => done.finish(Ok(trailer::as_it_is(message))),
            TOO_SHORT..=ON_THE_SPOT => {
                done.finish(compress(&message).map(|packed| trailer::shorter(message, packed)));
            }
            _ => self.compress_in_parallel(message, done),
        }
    }

    fn incoming(&mut self, message: Vec<u8>, done: Done) {
        match trailer::read(message, self.max_len) {
            Ok(Arrived::AsItIs(message)) => done.finish(Ok(message)),
            Ok(Arrived::Packed(packed)) if packed.is_small() => done.finish(decompress(packed)),
            Ok(Arrived::Packed(packed)) => self.threads.run(|| done.finish(decompress(packed))),
            Err(cause) => done.finish(Err(cause)),
        }
    }

    fn close(&mut self) {
        self.threads.join();
    }
}

impl Job {
    fn finish(self) {
        let frames = self.frames.into_iter().map(OnceLock::into_inner);
        let frames: Result<Vec<_>> =
            frames.map(|frame| frame.unwrap_or_else(|| Err(panicked()))).collect();
        self.done.finish(frames.map(|frames| trailer::shorter(self.message, frames.concat())));
    }
}

fn compress(bytes: &[u8]) -> Result<Vec<u8>> {
    with(&COMPRESSOR, |context| context.compress(bytes)).map_err(Error::failed)
}

/// Decoding straight into the message needs no window, whatever size a frame asks for.
fn decompress(packed: Packed) -> Result<Vec<u8>> {
    packed.unpack(|bytes, message| {
        let outcome = with(&DECOMPRESSOR, |context| context.decompress_to_buffer(&bytes, message));
        outcome.map(drop).map_err(damaged)
    })
}

/// Lends out this thread's context, or a new one if the thread is ending.
fn with<C: Default, T>(
    slot: &'static LocalKey<Cell<Option<C>>>,
    work: impl FnOnce(&mut C) -> T,
) -> T {
    let mut context = slot.try_with(Cell::take).ok().flatten().unwrap_or_default();
    let outcome = work(&mut context);
    let _ = slot.try_with(|slot| slot.set(Some(context)));
    outcome
}
