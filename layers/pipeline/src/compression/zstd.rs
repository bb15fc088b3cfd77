//! Each message as zstd frames (RFC 8878) that depend on nothing, and so can be made in parallel.

use std::cell::Cell;
use std::sync::{Arc, OnceLock};
use std::thread::LocalKey;

use ringport_ipc::threads::Threads;
use ringport_wire::{Error, Result};
use zstd::bulk::{Compressor, Decompressor};

use super::MAX_INLINE_LEN;
use super::trailer::{self, Arrived, Compressed, damaged};
use crate::parallel::{THREAD_NAME, thread_limit};
use crate::stage::panicked;
use crate::{Done, Stage};

/// Bytes of a message in one frame: a few milliseconds of work, at little cost in size.
const FRAME_LEN: usize = 1 << 20;
/// Bytes under which a frame's own overhead leaves nothing to gain.
const MIN_LEN: usize = 32;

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
struct ParallelCompression {
    message: Vec<u8>,
    frames: Vec<OnceLock<Result<Vec<u8>>>>,
    done: Done,
}

impl Zstd {
    pub(super) fn new(max_len: usize) -> Self {
        Self { threads: Threads::background(THREAD_NAME, thread_limit()), max_len }
    }

    fn compress_in_parallel(&self, message: Vec<u8>, done: Done) {
        let count = message.len().div_ceil(FRAME_LEN);
        let job =
            Arc::new(ParallelCompression { message, frames: vec![OnceLock::new(); count], done });
        for (index, job) in std::iter::repeat_n(job, count).enumerate() {
            self.threads.run(move || {
                let rest = &job.message[index * FRAME_LEN..];
                job.frames[index].get_or_init(|| compress(&rest[..rest.len().min(FRAME_LEN)]));
                if let Some(job) = Arc::into_inner(job) {
                    job.finish();
                }
            });
        }
    }
}

impl Stage for Zstd {
    fn outgoing(&mut self, message: Vec<u8>, done: Done) {
        match message.len() {
            ..MIN_LEN => done.finish(Ok(trailer::uncompressed(message))),
            MIN_LEN..=MAX_INLINE_LEN => {
                done.finish(
                    compress(&message).map(|compressed| trailer::shorter_of(message, compressed)),
                );
            }
            _ => self.compress_in_parallel(message, done),
        }
    }

    fn incoming(&mut self, message: Vec<u8>, done: Done) {
        match trailer::read(message, self.max_len) {
            Ok(Arrived::Uncompressed(message)) => done.finish(Ok(message)),
            Ok(Arrived::Compressed(compressed)) if compressed.is_small() => {
                done.finish(decompress(compressed))
            }
            Ok(Arrived::Compressed(compressed)) => {
                self.threads.run(|| done.finish(decompress(compressed)))
            }
            Err(cause) => done.finish(Err(cause)),
        }
    }

    fn close(&mut self) {
        self.threads.join();
    }
}

impl ParallelCompression {
    fn finish(self) {
        let frames = self.frames.into_iter().map(OnceLock::into_inner);
        let frames: Result<Vec<_>> =
            frames.map(|frame| frame.unwrap_or_else(|| Err(panicked()))).collect();
        self.done.finish(frames.map(|frames| trailer::shorter_of(self.message, frames.concat())));
    }
}

fn compress(bytes: &[u8]) -> Result<Vec<u8>> {
    with_context(&COMPRESSOR, |context| context.compress(bytes)).map_err(Error::failed)
}

/// Decoding straight into the message needs no window, whatever size a frame asks for.
fn decompress(compressed: Compressed) -> Result<Vec<u8>> {
    compressed.inflate_with(|bytes, message| {
        let outcome =
            with_context(&DECOMPRESSOR, |context| context.decompress_to_buffer(&bytes, message));
        outcome.map(drop).map_err(damaged)
    })
}

/// Lends out this thread's context, or a new one if the thread is ending.
fn with_context<C: Default, T>(
    slot: &'static LocalKey<Cell<Option<C>>>,
    work: impl FnOnce(&mut C) -> T,
) -> T {
    let mut context = slot.try_with(Cell::take).ok().flatten().unwrap_or_default();
    let outcome = work(&mut context);
    let _ = slot.try_with(|slot| slot.set(Some(context)));
    outcome
}
