//! Aeron's IPC: exclusive publications whose messages are written in place, and subscribers that
//! spin on their one image.
//!
//! The media driver is one thread of the server's process. No message passes through it: it only
//! clears the log and moves the publishers' limits, so it sleeps between its rounds.

use std::ffi::{CStr, CString};
use std::hint::spin_loop;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use rusteron_client::{
    Aeron, AeronBufferClaim, AeronContext, AeronExclusivePublication, AeronImage,
    AeronSubscription, Handlers,
};
use rusteron_media_driver::bindings::aeron_threading_mode_t::AERON_THREADING_MODE_SHARED;
use rusteron_media_driver::{AeronDriver, AeronDriverContext, EmbeddedMediaDriver};

use crate::job::{Entry, Job, Pattern};
use crate::{child, payload};

const CHANNEL: &CStr = c"aeron:ipc";
/// The ids of the two streams.
const TO_SERVER: i32 = 1;
const TO_CLIENT: i32 = 2;
/// How long the driver sleeps when it has no work. Each waking takes a core from a spinning side.
const DRIVER_SLEEP: &CStr = c"1ms";
/// Bytes in each of a log's three terms. A publisher may be half a term ahead of the position that
/// the driver last saw, which has to last through the driver's sleep. Longer terms miss the cache.
const TERM_LENGTH: usize = 16 << 20;
/// Records that a stream's reader takes in one poll, after which it publishes its position.
const RECORDS_A_POLL: usize = 256;
/// How long the driver and its clients may be silent. The server is frozen between its turns.
const LIVENESS_TIMEOUT: Duration = Duration::from_secs(3600);
/// How long the driver may take to add a publication or a subscription.
const SETUP_TIMEOUT: Duration = Duration::from_secs(10);

pub fn serve(job: &Job) -> Result<()> {
    let folder = job.folder.join("aeron").to_string_lossy().into_owned();
    let _driver = launch_driver(&folder)?;
    let aeron = connect(&folder)?;
    let publisher = Publisher::new(&aeron, TO_CLIENT)?;
    child::tell_parent(&folder)?;
    let size = job.entry.size;
    if job.entry.pattern == Pattern::Stream {
        return (0..)
            .try_for_each(|step| publisher.send(size, |record| payload::fill(record, step)));
    }
    let subscriber = Subscriber::new(&aeron, TO_SERVER)?;
    loop {
        subscriber
            .receive(1, |request| publisher.send(size, |reply| reply.copy_from_slice(request)))?;
    }
}

pub fn call(entry: Entry, folder: &str) -> Result<()> {
    let aeron = connect(folder)?;
    let subscriber = Subscriber::new(&aeron, TO_CLIENT)?;
    if entry.pattern == Pattern::Stream {
        return read_stream(entry, &subscriber);
    }
    let publisher = Publisher::new(&aeron, TO_SERVER)?;
    child::run(entry, |step| {
        publisher.send(entry.size, |request| payload::fill(request, step))?;
        subscriber.receive(1, |reply| payload::check(reply, entry.size, step))
    })
}

/// One poll checks many records in place, so most steps find that theirs has been checked.
fn read_stream(entry: Entry, subscriber: &Subscriber) -> Result<()> {
    let mut checked = 0;
    child::run(entry, |step| {
        if step < checked {
            return Ok(());
        }
        subscriber.receive(RECORDS_A_POLL, |record| {
            checked += 1;
            payload::check(record, entry.size, checked - 1)
        })
    })
}

fn launch_driver(folder: &str) -> Result<EmbeddedMediaDriver> {
    let context = AeronDriverContext::new()?;
    context.set_dir(&CString::new(folder)?)?;
    context.set_threading_mode(AERON_THREADING_MODE_SHARED)?;
    context.set_shared_idle_strategy_init_args(DRIVER_SLEEP)?;
    context.set_shared_idle_strategy(c"sleep-ns")?;
    context.set_ipc_term_buffer_length(TERM_LENGTH)?;
    context.set_term_buffer_sparse_file(false)?;
    context.set_client_liveness_timeout_ns(LIVENESS_TIMEOUT.as_nanos() as u64)?;
    // The driver insists that this is the longer of the two.
    context.set_publication_unblock_timeout_ns(2 * LIVENESS_TIMEOUT.as_nanos() as u64)?;
    Ok(AeronDriver::launch_embedded_guard(context, false))
}

fn connect(folder: &str) -> Result<Aeron> {
    let context = AeronContext::new()?;
    context.set_dir(&CString::new(folder)?)?;
    context.set_driver_timeout_ms(LIVENESS_TIMEOUT.as_millis() as u64)?;
    context.set_pre_touch_mapped_memory(true)?;
    let aeron = Aeron::new(&context)?;
    aeron.start()?;
    Ok(aeron)
}

struct Publisher(AeronExclusivePublication);

impl Publisher {
    fn new(aeron: &Aeron, stream: i32) -> Result<Self> {
        Ok(Self(
            aeron.async_add_exclusive_publication(CHANNEL, stream)?.poll_blocking(SETUP_TIMEOUT)?,
        ))
    }

    /// Spins until there is a subscriber and room, and has `fill` write a message in place.
    #[inline]
    fn send(&self, size: usize, fill: impl FnOnce(&mut [u8])) -> Result<()> {
        let mut claim = AeronBufferClaim::new_zeroed_on_stack();
        while let Err(error) = self.0.try_claim(size, &claim) {
            if !error.is_retryable() {
                return Err(error.into());
            }
            spin_loop();
        }
        fill(claim.data_mut());
        claim.commit()?;
        Ok(())
    }
}

struct Subscriber {
    image: AeronImage,
    /// Keeps the image open.
    _subscription: AeronSubscription,
}

impl Subscriber {
    /// Waits until the stream has a publisher.
    fn new(aeron: &Aeron, stream: i32) -> Result<Self> {
        let subscription = aeron
            .async_add_subscription(CHANNEL, stream, Handlers::NONE, Handlers::NONE)?
            .poll_blocking(SETUP_TIMEOUT)?;
        while !subscription.is_connected() {
            thread::sleep(Duration::from_millis(1));
        }
        let image = subscription.image_at_index(0).context("the publisher has gone")?;
        Ok(Self { image, _subscription: subscription })
    }

    /// Spins until there are messages, and hands at most `limit` of them to `read`.
    #[inline]
    fn receive(&self, limit: usize, mut read: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut outcome = Ok(());
        let mut on_message = |message: &[u8], _| {
            if let Err(error) = read(message) {
                outcome = Err(error);
            }
        };
        while self.image.poll_fn(&mut on_message, limit)? == 0 {
            spin_loop();
        }
        outcome
    }
}
