//! What comes out of a channel.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use ringport_wire::{Bytes, Code, Error, Result, codec};
use serde::de::DeserializeOwned;

use super::Channel;
use super::machine::Parcel;
use super::trunk::Trunk;

/// The bytes that were sent, to which it derefs, and the channel that was sent with them, if any.
/// Dropping it drops that channel.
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
    pub(super) fn new(trunk: &Arc<Trunk>, Parcel { body, channel }: Parcel) -> Self {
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

    /// The same, and an error if the item brings none.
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
