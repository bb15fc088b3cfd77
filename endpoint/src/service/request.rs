//! A request, as its handler sees it.

use std::fmt;
use std::sync::Arc;

use ringport_ipc::Blob;
use ringport_ipc::blob::Arrivals;
use ringport_wire::frame::{Header, UPLOAD};
use ringport_wire::{Bytes, Result, codec};
use serde::de::DeserializeOwned;

use super::UploadReader;
use crate::Session;
use crate::session::{Charge, Core};

/// What a client sent. It is the server's own copy, and the handler may keep it as long as it
/// likes, though it counts against the session's memory until it is dropped.
pub struct Request {
    pub(crate) session: Session,
    pub(crate) service: u16,
    pub(crate) body: Bytes,
    pub(crate) extras: Option<Box<Extras>>,
}

/// What a small, plain request does without.
pub(crate) struct Extras {
    blobs: Vec<Blob>,
    upload: Option<UploadReader>,
    _charge: Charge,
}

impl Extras {
    /// For the request that `header` has just started. An error refuses it.
    pub(crate) fn gather(
        session: &Arc<Core>,
        header: Header,
        blobs: &mut Arrivals,
    ) -> Result<Box<Self>> {
        let (blobs, _charge) = (blobs.take()?, session.charge(header.value as usize)?);
        let upload = (header.flags & UPLOAD != 0).then(|| UploadReader::new(session, header.id));
        Ok(Box::new(Self { blobs, upload, _charge }))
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
        self.session.0.hub.services.name(self.service)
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
