//! A request's metadata, and the headers and trailers of its answer.

use std::mem::MaybeUninit;

use ringport::{Code, Error, Metadata, Result};

use crate::call::Call;
use crate::code::{INVALID, NOT_FOUND, OK, Status};
use crate::interop::{Bytes, Nanoseconds, guard, output, required, with_last_failure};
use crate::reply::Reply;

/// One entry of a request's metadata, or one header or trailer of its answer. The value is UTF-8,
/// unless the name ends in "-bin". A name arrives in lower case. Neither has a NUL at its end.
#[repr(C)]
#[derive(Default)]
pub struct Entry {
    pub name: Bytes,
    pub value: Bytes,
}

/// One of the headers that came with a reply.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_reply_header(
    reply: Option<&Reply>,
    index: usize,
    header: Option<&mut MaybeUninit<Entry>>,
) -> Status {
    guard(|| {
        let header = output(header, "header")?;
        *header = lend(required(reply, "reply")?.0.headers(), index)?;
        Ok(())
    })
}

/// One of the trailers that came with a reply.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_reply_trailer(
    reply: Option<&Reply>,
    index: usize,
    trailer: Option<&mut MaybeUninit<Entry>>,
) -> Status {
    guard(|| {
        let trailer = output(trailer, "trailer")?;
        *trailer = lend(required(reply, "reply")?.0.trailers(), index)?;
        Ok(())
    })
}

/// One of the headers that the service sends ahead of its records and its answer, after a wait for
/// them. There are none if one of those comes first.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_call_header(
    call: Option<&Call>,
    index: usize,
    timeout: Nanoseconds,
    header: Option<&mut MaybeUninit<Entry>>,
) -> Status {
    guard(|| {
        let header = output(header, "header")?;
        *header = lend(required(call, "call")?.headers(timeout)?, index)?;
        Ok(())
    })
}

/// One of the headers that came with this thread's last failure. It is valid until the next failure.
/// This function's own code does not count as one.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_error_header(
    index: usize,
    header: Option<&mut MaybeUninit<Entry>>,
) -> Status {
    lend_from_failure(Error::headers, index, header)
}

/// Like `ringport_error_header`, for the trailers.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_error_trailer(
    index: usize,
    trailer: Option<&mut MaybeUninit<Entry>>,
) -> Status {
    lend_from_failure(Error::trailers, index, trailer)
}

fn lend_from_failure(
    part: fn(&Error) -> &Metadata,
    index: usize,
    entry: Option<&mut MaybeUninit<Entry>>,
) -> Status {
    let Ok(entry) = output(entry, "entry") else { return INVALID };
    let found = with_last_failure(|error| lend(part(error), index).ok()).flatten();
    found.map(|found| *entry = found).map_or(NOT_FOUND, |()| OK)
}

fn lend(metadata: &Metadata, index: usize) -> Result<Entry> {
    let missing = || Error::new(Code::NotFound, format!("there is no entry at index {index}"));
    let (name, value) = metadata.iter().nth(index).ok_or_else(missing)?;
    Ok(Entry { name: Bytes::lend(name.as_bytes()), value: Bytes::lend(value) })
}
