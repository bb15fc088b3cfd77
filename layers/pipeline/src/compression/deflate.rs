//! One raw deflate stream (RFC 1951) in each direction, flushed after each message.

use std::sync::{Arc, Mutex};

use flate2::{Compress, Compression, Decompress, FlushCompress, FlushDecompress, Status};
use ringport_common::sync::lock;
use ringport_ipc::threads::Threads;
use ringport_wire::{Error, Result};

use super::MAX_INLINE_LEN;
use super::trailer::{self, Arrived, damaged};
use crate::parallel::THREAD_NAME;
use crate::{Done, Stage};

/// How every flush ends, so it is not sent.
const FLUSH_END: [u8; 4] = [0, 0, 0xff, 0xff];
/// Bytes that deflate can refer back.
const WINDOW: usize = 32 << 10;

pub(super) struct Deflate {
    compressor: OrderedContext<Compress>,
    decompressor: OrderedContext<Decompress>,
    max_len: usize,
}

/// A compression context, and the one thread on which its jobs run in order.
struct OrderedContext<C> {
    /// Each job that waits for the thread, or runs on it, holds a reference.
    context: Arc<Mutex<C>>,
    thread: Arc<Threads>,
}

impl Deflate {
    pub(super) fn new(max_len: usize) -> Self {
        Self {
            compressor: OrderedContext::new(Compress::new(Compression::default(), false)),
            decompressor: OrderedContext::new(Decompress::new(false)),
            max_len,
        }
    }
}

impl Stage for Deflate {
    fn outgoing(&mut self, message: Vec<u8>, done: Done) {
        let is_small = message.len() <= MAX_INLINE_LEN;
        self.compressor.run(is_small, done, |context| compress(context, message));
    }

    fn incoming(&mut self, message: Vec<u8>, done: Done) {
        match trailer::read(message, self.max_len) {
            Ok(Arrived::Uncompressed(message)) => self
                .decompressor
                .run(true, done, |context| add_to_window(context, &message).map(|()| message)),
            Ok(Arrived::Compressed(compressed)) => {
                self.decompressor.run(compressed.is_small(), done, |context| {
                    compressed.inflate_with(|mut bytes, message| {
                        bytes.extend(FLUSH_END);
                        inflate(context, &bytes, message)
                    })
                })
            }
            Err(cause) => done.finish(Err(cause)),
        }
    }

    fn close(&mut self) {
        self.compressor.thread.join();
        self.decompressor.thread.join();
    }
}

impl<C: Send + 'static> OrderedContext<C> {
    fn new(context: C) -> Self {
        Self { context: Arc::new(Mutex::new(context)), thread: Threads::background(THREAD_NAME, 1) }
    }

    /// Runs `work` on this thread if it is small and no earlier job is unfinished, and otherwise
    /// queues it for the context's thread.
    fn run(
        &mut self,
        is_small: bool,
        done: Done,
        work: impl FnOnce(&mut C) -> Result<Vec<u8>> + Send + 'static,
    ) {
        let is_idle = Arc::get_mut(&mut self.context).is_some();
        let context = Arc::clone(&self.context);
        let job = move || {
            let outcome = work(&mut lock(&context));
            drop(context);
            done.finish(outcome);
        };
        if is_small && is_idle { job() } else { self.thread.run(job) }
    }
}

fn compress(context: &mut Compress, message: Vec<u8>) -> Result<Vec<u8>> {
    if message.is_empty() {
        return Ok(trailer::uncompressed(message));
    }
    let (mut compressed, start) = (Vec::new(), context.total_in());
    // The flush is complete once it leaves room unused.
    while compressed.len() == compressed.capacity() {
        compressed.reserve(message.len() / 2 + 64);
        let rest = &message[(context.total_in() - start) as usize..];
        context.compress_vec(rest, &mut compressed, FlushCompress::Sync).map_err(Error::failed)?;
    }
    compressed.truncate(compressed.len() - FLUSH_END.len());
    Ok(trailer::shorter_of(message, compressed))
}

fn inflate(context: &mut Decompress, bytes: &[u8], message: &mut Vec<u8>) -> Result<()> {
    let start = context.total_in();
    match context.decompress_vec(bytes, message, FlushDecompress::Sync).map_err(damaged)? {
        Status::StreamEnd => Err(damaged("it ends the stream")),
        _ if context.total_in() - start < bytes.len() as u64 => {
            Err(damaged("it is longer than it says"))
        }
        _ => Ok(()),
    }
}

/// Feeds an uncompressed message to the decompressor, wrapped in a stored block. The message went
/// through the sender's context all the same, so later ones may refer to it.
fn add_to_window(context: &mut Decompress, message: &[u8]) -> Result<()> {
    let tail = &message[message.len().saturating_sub(WINDOW)..];
    let len = tail.len() as u16;
    let block = [&[0][..], &len.to_le_bytes(), &(!len).to_le_bytes(), tail].concat();
    inflate(context, &block, &mut Vec::with_capacity(tail.len() + 1))
}
