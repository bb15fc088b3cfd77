//! What comes out of a channel.

use std::mem::MaybeUninit;

use ringport::{Code, Error, channel};

use crate::channel::Channel;
use crate::code::{OK, Status};
use crate::interop::{self, Bytes, guard, output, required};

/// The bytes that were sent on a channel, and the channel that was sent with them, if any.
pub struct Item(pub channel::Item);

/// An item, which is yours to free, or the end marker.
#[repr(C)]
#[derive(Default)]
pub struct Event {
    /// NULL in the end marker.
    item: Option<Box<Item>>,
    /// In the end marker, the peer's or the link's error if there is one. `ringport_error_message`
    /// then has the details, on the thread that was given the event.
    code: Status,
}

impl From<channel::Event> for Event {
    fn from(event: channel::Event) -> Self {
        match event {
            channel::Event::Item(item) => Self { item: Some(Box::new(Item(item))), code: OK },
            channel::Event::End(outcome) => Self { item: None, code: guard(|| outcome) },
        }
    }
}

/// The bytes of an item. They have no NUL at their end.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_item_body(
    item: Option<&Item>,
    body: Option<&mut MaybeUninit<Bytes>>,
) -> Status {
    guard(|| {
        let body = output(body, "body")?;
        *body = Bytes::lend(&required(item, "item")?.0);
        Ok(())
    })
}

/// A new handle on the channel that came with an item, or `RINGPORT_NOT_FOUND`.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_item_channel(
    item: Option<&Item>,
    channel: Option<&mut MaybeUninit<Option<Box<Channel>>>>,
) -> Status {
    guard(|| {
        let channel = output(channel, "channel")?;
        let brought = required(item, "item")?.0.channel();
        let missing = || Error::new(Code::NotFound, "the item brings no channel");
        *channel = Some(Box::new(Channel(brought.ok_or_else(missing)?.clone())));
        Ok(())
    })
}

/// Frees an item. A channel that came with it closes, unless you have taken a handle on it.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_item_free(item: Option<Box<Item>>) {
    interop::free(item);
}
