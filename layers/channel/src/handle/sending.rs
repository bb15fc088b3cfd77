//! Sending items and channels.

use std::time::Duration;

use ringport_wire::{Deadline, Result, codec};
use serde::Serialize;

use super::Channel;
use crate::Writer;
use crate::frame::Id;
use crate::trunk::OutgoingItem;

impl Channel {
    /// Sends an item, waiting while the consumer is a window behind. It fails with `STREAM_CLOSED`
    /// once the channel is closed, and with `TOO_LARGE` past [`Channel::max_item`].
    pub fn send(&self, item: impl AsRef<[u8]>) -> Result<()> {
        self.0.trunk.send(self.outgoing(item.as_ref(), false), Deadline::Never).map(drop)
    }

    /// Sends an item, or fails with `WOULD_BLOCK`.
    pub fn try_send(&self, item: impl AsRef<[u8]>) -> Result<()> {
        self.0.trunk.send(self.outgoing(item.as_ref(), false), Deadline::Now).map(drop)
    }

    /// Sends an item, or fails with `TIMED_OUT`.
    pub fn send_timeout(&self, item: impl AsRef<[u8]>, timeout: Duration) -> Result<()> {
        self.0.trunk.send(self.outgoing(item.as_ref(), false), Deadline::after(timeout)).map(drop)
    }

    /// Sends an item. If the future is dropped before it is ready, nothing has been sent.
    pub async fn send_async(&self, item: impl AsRef<[u8]>) -> Result<()> {
        self.0.trunk.send_async(self.outgoing(item.as_ref(), false)).await.map(drop)
    }

    /// Sends a serde value, for [`Channel::receive_value`] or
    /// [`Item::decode`](crate::Item::decode).
    pub fn send_value<T: Serialize + ?Sized>(&self, value: &T) -> Result<()> {
        self.send(codec::encode(value)?)
    }

    /// Makes a new channel, and sends its far end over this one as a part of `item`. It can be used
    /// at once, and lives on when this one closes. This waits and fails like [`Channel::send`].
    pub fn open(&self, item: impl AsRef<[u8]>) -> Result<Self> {
        self.opened(self.0.trunk.send(self.outgoing(item.as_ref(), true), Deadline::Never))
    }

    /// Like [`Channel::open`], or fails with `WOULD_BLOCK`.
    pub fn try_open(&self, item: impl AsRef<[u8]>) -> Result<Self> {
        self.opened(self.0.trunk.send(self.outgoing(item.as_ref(), true), Deadline::Now))
    }

    /// Like [`Channel::open`], or fails with `TIMED_OUT`.
    pub fn open_timeout(&self, item: impl AsRef<[u8]>, timeout: Duration) -> Result<Self> {
        self.opened(self.0.trunk.send(self.outgoing(item.as_ref(), true), Deadline::after(timeout)))
    }

    /// The async form of [`Channel::open`].
    pub async fn open_async(&self, item: impl AsRef<[u8]>) -> Result<Self> {
        self.opened(self.0.trunk.send_async(self.outgoing(item.as_ref(), true)).await)
    }

    /// The most bytes that an item may have: a little under the server's `max_message`.
    pub fn max_item(&self) -> usize {
        self.0.trunk.max_item
    }

    /// Sends a stream of bytes as items.
    pub fn writer(&self) -> Writer {
        Writer::new(self.clone())
    }

    fn outgoing<'a>(&self, body: &'a [u8], opens: bool) -> OutgoingItem<'a> {
        OutgoingItem { id: self.0.id, body, opens }
    }

    fn opened(&self, sent: Result<Option<Id>>) -> Result<Self> {
        Ok(Self::new(&self.0.trunk, sent?.expect("an item that opens a channel gives an id")))
    }
}
