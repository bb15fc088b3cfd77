//! The three ways to start a request.

use std::ffi::c_char;
use std::mem::MaybeUninit;

use ringport::{Code, Error, RequestBuilder, Result};

use crate::blob::Blob;
use crate::call::Call;
use crate::client::Client;
use crate::code::Status;
use crate::interop::{
    self, Bytes, FOREVER, Nanoseconds, Wait, guard, guard_start, output, required,
};
use crate::metadata::Entry;
use crate::reply::Reply;
use crate::upload::Upload;

/// The options of a request.
#[repr(C)]
#[derive(Default)]
pub struct RequestOptions {
    /// `sizeof` this struct.
    size: usize,
    /// An array of blobs to attach.
    blobs: *const *mut Blob,
    /// The number of blobs in `blobs`.
    blob_count: usize,
    /// Not 0: it is safe to run twice, so a client that reconnects sends it again even if it may have run.
    idempotent: u64,
    /// An array of entries for the request's metadata, of up to 64 KiB in all.
    metadata: *const Entry,
    /// The number of entries in `metadata`.
    metadata_count: usize,
}

// SAFETY: it starts with its size, and has only integers and raw pointers, with no gaps.
unsafe impl interop::Options for RequestOptions {}

/// Calls `service` and waits for its reply. Any records are read and dropped. When the timeout
/// passes, the request is cancelled. With `RINGPORT_NO_WAIT` nothing is sent.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringport_client_call(
    client: Option<&Client>,
    service: *const c_char,
    body: Bytes,
    options: *const RequestOptions,
    timeout: Nanoseconds,
    reply: Option<&mut MaybeUninit<Option<Box<Reply>>>>,
) -> Status {
    guard(|| {
        let reply = output(reply, "reply").map_err(Error::not_run)?;
        // SAFETY: the header asks for all that `check_arguments` does.
        let (client, service, body) =
            unsafe { check_arguments(client, service, &body) }.map_err(Error::not_run)?;
        // The general way moves a builder several times, which shows in so short a round trip.
        if options.is_null() && timeout == FOREVER {
            *reply = Some(Box::new(Reply(client.call(service, body)?)));
            return Ok(());
        }
        // SAFETY: the header asks for a struct of the size that it states.
        let request =
            unsafe { with_options(client.request(service), options) }.map_err(Error::not_run)?;
        let answer = match Wait::new(timeout, "timeout").map_err(Error::not_run)? {
            Wait::No => {
                Err(Error::new(Code::WouldBlock, "a call has to wait; submit it instead").not_run())
            }
            Wait::For(time) => request.timeout(time).call(body),
            Wait::Forever => request.call(body),
        };
        *reply = Some(Box::new(Reply(answer?)));
        Ok(())
    })
}

/// Sends a request, and gives the call from which to read its records and reply.
///
/// The timeout is for the whole request: without an answer by then, it is cancelled and times out.
/// This function itself waits only if megabytes of earlier requests are still waiting for the link,
/// or if this client's running requests have used up a limit of the server's. With
/// `RINGPORT_NO_WAIT` it does not, and the request has no deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringport_client_submit(
    client: Option<&Client>,
    service: *const c_char,
    body: Bytes,
    options: *const RequestOptions,
    timeout: Nanoseconds,
    call: Option<&mut MaybeUninit<Option<Box<Call>>>>,
) -> Status {
    guard_start(|| {
        let call = output(call, "call")?;
        // SAFETY: the header asks for all that `check_arguments` does.
        let (client, service, body) = unsafe { check_arguments(client, service, &body) }?;
        // SAFETY: the header asks for a struct of the size that it states.
        let request = unsafe { with_options(client.request(service), options) }?;
        let started = match Wait::new(timeout, "timeout")? {
            Wait::No => request.try_submit(body),
            Wait::For(time) => request.timeout(time).submit(body),
            Wait::Forever => request.submit(body),
        };
        *call = Some(Box::new(Call::new(started?)));
        Ok(())
    })
}

/// Like `ringport_client_submit`, for a request that goes on with records to the server.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringport_client_duplex(
    client: Option<&Client>,
    service: *const c_char,
    body: Bytes,
    options: *const RequestOptions,
    timeout: Nanoseconds,
    upload: Option<&mut MaybeUninit<Option<Box<Upload>>>>,
    call: Option<&mut MaybeUninit<Option<Box<Call>>>>,
) -> Status {
    guard(|| {
        // Both are cleared, even if one is NULL.
        let (upload, call) = (output(upload, "upload"), output(call, "call"));
        let (upload, call) =
            upload.and_then(|upload| Ok((upload, call?))).map_err(Error::not_run)?;
        // SAFETY: the header asks for all that `check_arguments` does.
        let (client, service, body) =
            unsafe { check_arguments(client, service, &body) }.map_err(Error::not_run)?;
        // SAFETY: the header asks for a struct of the size that it states.
        let request =
            unsafe { with_options(client.request(service), options) }.map_err(Error::not_run)?;
        let (writer, started) = match Wait::new(timeout, "timeout").map_err(Error::not_run)? {
            Wait::No => request.try_duplex(body),
            Wait::For(time) => request.timeout(time).duplex(body),
            Wait::Forever => request.duplex(body),
        }?;
        *upload = Some(Box::new(Upload::new(writer)));
        *call = Some(Box::new(Call::new(started)));
        Ok(())
    })
}

/// Checks the arguments that every request has.
///
/// # Safety
///
/// `service` and the pointer in `body` are NULL or valid for `'a`.
#[inline(always)]
unsafe fn check_arguments<'a>(
    client: Option<&'a Client>,
    service: *const c_char,
    body: &'a Bytes,
) -> Result<(&'a ringport::Client, &'a str, &'a [u8])> {
    let client = &required(client, "client")?.inner;
    // SAFETY: the caller's promise.
    let service = unsafe { interop::text(service, "service") }?;
    // SAFETY: the caller's promise.
    Ok((client, service, unsafe { body.get("body") }?))
}

/// # Safety
///
/// `options`, and every pointer that it leads to, is NULL or valid.
#[inline(always)]
unsafe fn with_options(
    mut request: RequestBuilder<'_>,
    options: *const RequestOptions,
) -> Result<RequestBuilder<'_>> {
    // SAFETY: the caller's promise.
    let options = unsafe { interop::options(options) }?;
    // SAFETY: the caller's promise.
    for blob in unsafe { interop::array(options.blobs, options.blob_count, "blobs") }? {
        // SAFETY: the caller's promise.
        request = request.attach(required(unsafe { blob.as_ref() }, "blobs[i]")?.0.clone());
    }
    // SAFETY: the caller's promise.
    for entry in unsafe { interop::array(options.metadata, options.metadata_count, "metadata") }? {
        // SAFETY: the caller's promise.
        let name = String::from_utf8_lossy(unsafe { entry.name.get("metadata[i].name") }?);
        // SAFETY: the caller's promise.
        request = request.metadata(&name, unsafe { entry.value.get("metadata[i].value") }?);
    }
    Ok(request.idempotent(options.idempotent != 0))
}
