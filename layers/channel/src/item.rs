//! What comes out of a channel.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use ringport_wire::{Bytes, Code, Error, Result, codec};
use serde::de::DeserializeOwned;

use super::Channel;
use super::machine::QueuedItem;
use super::trunk::Trunk;

/// The bytes that were sent, to which it derefs, and the channel that was sent with them, if any.
/// Dropping it drops that channel.
///
/// ```
/// use ringport_channel::{self as channel, Channel};
/// # use {ringport_client::Client, ringport_endpoint::Server};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("reports").display().to_string();
/// let report = channel::service(|_request, channel| channel.open("totals")?.send_value(&42_u32));
/// let server = Server::builder().service("report", report).listen(address)?;
///
/// let channel = Channel::connect(&Client::connect(server.address())?, "report", "")?;
/// let item = channel.receive()?.unwrap();
/// assert_eq!(item, "totals");
/// let totals = item.into_channel()?;
/// assert_eq!(totals.receive()?.unwrap().decode::<u32>()?, 42);
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone)]
pub struct Item {
    body: Bytes,
    channel: Option<Channel>,
}

/// What a callback or a [`Selector`](super::Selector) is given: the items, and then one end marker.
#[derive(Debug)]
pub enum Event {
    /// The next item.
    Item(Item),
    /// No more items will come. An error is the peer's, or the link's.
    End(Result<()>),
}

impl Item {
    pub(super) fn new(trunk: &Arc<Trunk>, QueuedItem { body, channel }: QueuedItem) -> Self {
        Self { body, channel: channel.map(|id| Channel::new(trunk, id)) }
    }

    /// The bytes, without a copy.
    pub fn into_body(self) -> Vec<u8> {
        self.body.into_vec()
    }

    /// Decodes what [`Channel::send_value`] sent.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        codec::decode(&self.body)
    }

    /// This side's end of the channel that [`Channel::open`] sent with the item.
    pub fn channel(&self) -> Option<&Channel> {
        self.channel.as_ref()
    }

    /// Like [`Item::channel`], but it fails with `INVALID` if the item brings no channel.
    pub fn into_channel(self) -> Result<Channel> {
        self.channel.ok_or_else(|| Error::new(Code::Invalid, "the item brings no channel"))
    }
}

impl Deref for Item {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.body
    }
}

impl AsRef<[u8]> for Item {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// Compares the bytes.
impl<T: AsRef<[u8]> + ?Sized> PartialEq<T> for Item {
    fn eq(&self, other: &T) -> bool {
        **self == *other.as_ref()
    }
}

impl fmt::Debug for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let start = format_args!("\"{}\"", self[..self.len().min(64)].escape_ascii());
        let mut item = f.debug_struct("Item");
        item.field("len", &self.len())
            .field("start", &start)
            .field("channel", &self.channel)
            .finish()
    }
}
