//! A request in flight.

use std::mem::MaybeUninit;
use std::sync::OnceLock;

use ringport::{Canceller, Metadata, Result};

use crate::code::Status;
use crate::interop::{self, Bytes, Exclusive, Nanoseconds, Wait, guard, output, required};
use crate::reply::Reply;

/// A request in flight: first its records, if the service streams any, and then its reply.
pub struct Call {
    inner: Exclusive<ringport::Call>,
    canceller: Canceller,
    headers: OnceLock<Metadata>,
}

impl Call {
    pub fn new(call: ringport::Call) -> Self {
        let (canceller, headers) = (call.canceller(), OnceLock::new());
        Self { canceller, inner: Exclusive::new("call", call), headers }
    }

    /// The headers, which are kept once they have come so that they can be lent.
    pub fn headers(&self, timeout: Nanoseconds) -> Result<&Metadata> {
        let wait = Wait::new(timeout, "timeout")?;
        if let Some(headers) = self.headers.get() {
            return Ok(headers);
        }
        let headers = self.inner.with(|call| match wait {
            Wait::No => call.try_headers(),
            Wait::For(time) => call.headers_timeout(time),
            Wait::Forever => call.headers(),
        })?;
        Ok(self.headers.get_or_init(|| headers))
    }
}

/// The next record. A large one is read where the server wrote it, so it is valid only until the
/// next function on this call, other than `ringport_call_cancel`.
///
/// At the end of the stream, or if there is none, it succeeds and `record->data` is NULL. A stream
/// that was cut short ends in the request's error instead.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_call_next_record(
    call: Option<&Call>,
    timeout: Nanoseconds,
    record: Option<&mut MaybeUninit<Bytes>>,
) -> Status {
    guard(|| {
        let record = output(record, "record")?;
        required(call, "call")?.inner.with(|call| {
            let next = match Wait::new(timeout, "timeout")? {
                Wait::No => call.try_next_record(),
                Wait::For(time) => call.next_record_timeout(time),
                Wait::Forever => call.next_record(),
            };
            *record = next?.map(Bytes::lend).unwrap_or_default();
            Ok(())
        })
    })
}

/// Tells the server that no more records are wanted, and drops those that have arrived. The request
/// goes on to its answer.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_call_stop_records(call: Option<&Call>) -> Status {
    guard(|| {
        required(call, "call")?.inner.with(|call| {
            call.stop_records();
            Ok(())
        })
    })
}

/// Gives the reply, once, or fails with the request's error. To poll, pass `RINGPORT_NO_WAIT`.
///
/// A service that is a window of records ahead of its reader cannot answer. So `RINGPORT_FOREVER`
/// drops unread records and finishes the call. Any other timeout keeps them to be read.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_call_wait(
    call: Option<&Call>,
    timeout: Nanoseconds,
    reply: Option<&mut MaybeUninit<Option<Box<Reply>>>>,
) -> Status {
    guard(|| {
        let reply = output(reply, "reply")?;
        let call = &required(call, "call")?.inner;
        let answer = match Wait::new(timeout, "timeout")? {
            Wait::No => call.with(ringport::Call::try_wait),
            Wait::For(time) => call.with(|call| call.wait_timeout(time)),
            Wait::Forever => call.consume(ringport::Call::wait),
        };
        *reply = Some(Box::new(Reply(answer?)));
        Ok(())
    })
}

/// Asks the service to stop. It still answers: with `RINGPORT_CANCELLED`, or with a reply if it is
/// too far along. Once it has answered, and in a forked child, this does nothing.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_call_cancel(call: Option<&Call>) -> Status {
    guard(|| required(call, "call").map(|call| call.canceller.cancel()))
}

/// Frees a call, and cancels its request if that has not been answered.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_call_free(call: Option<Box<Call>>) {
    interop::free(call);
}
