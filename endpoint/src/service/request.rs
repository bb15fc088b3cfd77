//! A request, as its handler sees it.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ringport_ipc::Blob;
use ringport_ipc::blob::BlobReceiver;
use ringport_ipc::fork::Generation;
use ringport_wire::frame::{FREED, Header, Kind, RequestId, UPLOAD};
use ringport_wire::limits::{SMALL_BLOB, SMALL_BODY};
use ringport_wire::{Bytes, Code, Error, Metadata, Result, clock, codec};
use serde::de::DeserializeOwned;

use super::UploadReader;
use crate::Session;
use crate::preamble::Preamble;
use crate::session::{Charge, Core, memory_of_small};

/// What a client sent. It is the server's own copy, and the handler may keep it as long as it
/// likes, though it counts against the session's memory until it is dropped.
///
/// ```
/// # use {ringport_client::Client, ringport_endpoint::Server};
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("server").display().to_string();
/// let server = Server::builder()
///     .service("measure", |request, responder| {
///         responder.body(format!("{} got {} bytes", request.service(), request.body().len()));
///     })
///     .listen(address)?;
///
/// let client = Client::connect(server.address())?;
/// assert_eq!(client.call("measure", "hello")?, "measure got 5 bytes");
/// # Ok::<(), ringport_wire::Error>(())
/// ```
pub struct Request {
    pub(crate) session: Session,
    pub(crate) service: u16,
    pub(crate) body: Bytes,
    pub(crate) extras: Option<Box<RequestExtras>>,
}

/// The parts of a request that one with nothing but a small body does not need.
pub(crate) struct RequestExtras {
    blobs: Vec<Blob>,
    upload: Option<UploadReader>,
    metadata: Metadata,
    deadline: Option<Instant>,
    _charge: Option<Charge>,
    /// The last field, so that the client is told only after the memory above has been freed.
    _notice: Option<FreedNotice>,
}

/// Tells the client, when it is dropped before the answer, that a large request's room is free.
struct FreedNotice(Arc<Core>, RequestId, Generation);

impl Drop for FreedNotice {
    fn drop(&mut self) {
        let Self(session, id, generation) = self;
        if !generation.is_current() {
            return;
        }
        // An answer changes the table while it holds the outbox, so this cannot follow one.
        let mut outgoing = session.outbox.lock();
        if session.with_table(|table, _| table.is_running(*id)) {
            outgoing.signal(Header { flags: FREED, ..Header::new(Kind::Credit, *id) });
        }
    }
}

impl RequestExtras {
    /// Gathers the extras of the request that `header` has just started. An error refuses the
    /// request.
    pub(crate) fn gather(
        session: &Arc<Core>,
        header: Header,
        blobs: &mut BlobReceiver,
        preamble: &mut Option<Preamble>,
    ) -> Result<Box<Self>> {
        let Preamble { metadata, deadline, .. } = preamble.take().unwrap_or_default();
        let blobs = blobs.take()?;
        let held = header.value as usize + metadata.as_wire().len() + memory_of_small(&blobs);
        // The limit on requests bounds the small ones, with or without a deadline.
        let is_small = held <= SMALL_BODY && blobs.is_empty() && header.flags & UPLOAD == 0;
        let _charge = if is_small { None } else { Some(session.charge(held)?) };
        let upload = (header.flags & UPLOAD != 0).then(|| UploadReader::new(session, header.id));
        let bytes = header.value as usize + blobs.iter().map(|blob| blob.len()).sum::<usize>();
        let needs_notice = bytes > SMALL_BLOB && session.identity.extensions.memory.is_some();
        let _notice = needs_notice
            .then(|| FreedNotice(Arc::clone(session), header.id, Generation::current()));
        Ok(Box::new(Self { blobs, upload, metadata, deadline, _charge, _notice }))
    }
}

impl Request {
    /// The body.
    #[inline]
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// The body, without a copy if it is large. From here on it is the service's own memory.
    pub fn into_body(self) -> Vec<u8> {
        self.body.into_vec()
    }

    /// Decodes the body of a typed call.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        codec::decode(&self.body)
    }

    /// Decodes a body in JSON.
    #[cfg(feature = "json")]
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        ringport_wire::json::decode(&self.body)
    }

    /// The metadata that the client added.
    pub fn metadata(&self) -> &Metadata {
        self.extras.as_ref().map_or(Metadata::empty(), |extras| &extras.metadata)
    }

    /// How long the caller will go on waiting, if it has set a timeout. Give that as the timeout of
    /// the calls that this request causes.
    #[inline]
    pub fn time_remaining(&self) -> Option<Duration> {
        Some(self.extras.as_ref()?.deadline?.saturating_duration_since(clock::now()))
    }

    /// The error with which to refuse a request whose time has run out before its handler began.
    #[doc(hidden)]
    #[inline]
    pub fn check_time(&self) -> Result<()> {
        match self.time_remaining() {
            Some(Duration::ZERO) => {
                Err(Error::new(Code::TimedOut, "the request timed out while it waited to be run"))
            }
            _ => Ok(()),
        }
    }

    /// The blobs that the client attached.
    pub fn blobs(&self) -> &[Blob] {
        self.extras.as_ref().map_or(&[], |extras| &extras.blobs)
    }

    /// The stream of records from the client, if the request has one and it has not been taken.
    pub fn take_upload(&mut self) -> Option<UploadReader> {
        self.extras.as_mut()?.upload.take()
    }

    /// The name of the service that was called.
    pub fn service(&self) -> &str {
        self.session.0.server.service_name(self.service)
    }

    /// The session that the request came in on.
    pub fn session(&self) -> &Session {
        &self.session
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("session", &self.session.id())
            .field("service", &self.service())
            .field("body_len", &self.body.len())
            .finish_non_exhaustive()
    }
}
