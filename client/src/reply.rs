//! A service's answer.

use std::fmt;
use std::ops::Deref;

use ringport_ipc::Blob;
use ringport_wire::metadata::AnswerMetadata;
use ringport_wire::{Bytes, Metadata, Result, codec};
use serde::de::DeserializeOwned;

/// The body of a reply, to which it derefs, and its blobs. A small body needs no allocation.
///
/// ```
/// # use ringport_client::Client;
/// # use ringport_endpoint::Server;
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("db").display().to_string();
/// let server = Server::builder()
///     .service("text", |_, responder| responder.body("hello"))
///     .service("number", |_, responder| responder.value(&42u32))
///     .listen(address)?;
/// let client = Client::connect(server.address())?;
///
/// let reply = client.call("text", "")?;
/// assert_eq!(reply, "hello");
/// assert!(reply.starts_with(b"he") && reply.blobs().is_empty());
/// assert_eq!(client.call("number", "")?.decode::<u32>()?, 42);
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone)]
pub struct Reply {
    pub(crate) body: Bytes,
    pub(crate) blobs: Vec<Blob>,
    pub(crate) metadata: Option<Box<AnswerMetadata>>,
}

impl Reply {
    /// The body, without a copy if it is large.
    pub fn into_body(self) -> Vec<u8> {
        self.body.into_vec()
    }

    /// Decodes the body of a typed call's reply.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        codec::decode(&self.body)
    }

    /// Decodes a body in JSON.
    #[cfg(feature = "json")]
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        ringport_wire::json::decode(&self.body)
    }

    /// The headers that the service added.
    pub fn headers(&self) -> &Metadata {
        AnswerMetadata::headers_of(self.metadata.as_deref())
    }

    /// The trailers that the service added.
    pub fn trailers(&self) -> &Metadata {
        AnswerMetadata::trailers_of(self.metadata.as_deref())
    }

    /// The blobs that the service attached.
    pub fn blobs(&self) -> &[Blob] {
        &self.blobs
    }
}

impl Deref for Reply {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.body
    }
}

impl AsRef<[u8]> for Reply {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// Compares the body.
impl<T: AsRef<[u8]> + ?Sized> PartialEq<T> for Reply {
    fn eq(&self, other: &T) -> bool {
        **self == *other.as_ref()
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.get(..64) {
            Some(start) => write!(f, "Reply({} bytes, \"{}\"..)", self.len(), start.escape_ascii()),
            None => write!(f, "Reply(\"{}\")", self.escape_ascii()),
        }
    }
}
