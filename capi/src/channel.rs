//! One end of a two-way channel.

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::time::Duration;

use ringport::channel::{self, State};
use ringport::{Code, Error};

use crate::client::Client;
use crate::code::{OK, Status};
use crate::interop::{self, Bytes, Nanoseconds, Wait, guard, invalid, output, required};
use crate::item::Item;

/// One end of an ordered, two-way queue of items.
pub struct Channel(pub channel::Channel);

/// The state of one end of a channel.
pub type EndState = u32;
/// Items can go both ways.
pub const STATE_OPENED: EndState = 1;
/// No more will arrive, but the peer has a callback that takes them.
pub const STATE_SENDONLY: EndState = 2;
/// Nothing can be sent, and only what is queued can be received.
pub const STATE_CLOSED: EndState = 3;

/// Opens a first channel to a service for channels, which finds `body` in its request. It does not
/// wait for the server, whose errors come from the channel. Channels keep their session open.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringport_channel_connect(
    client: Option<&Client>,
    service: *const c_char,
    body: Bytes,
    channel: Option<&mut MaybeUninit<Option<Box<Channel>>>>,
) -> Status {
    guard(|| {
        let channel = output(channel, "channel")?;
        let client = &required(client, "client")?.inner;
        // SAFETY: the header asks for a C string.
        let service = unsafe { interop::text(service, "service") }?;
        // SAFETY: the header asks for readable bytes.
        let body = unsafe { body.get("body") }?;
        *channel = Some(Box::new(Channel(channel::Channel::connect(client, service, body)?)));
        Ok(())
    })
}

/// Sends an item, and waits while the consumer is a window behind. It fails with
/// `RINGPORT_STREAM_CLOSED` once the channel is closed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringport_channel_send(
    channel: Option<&Channel>,
    item: Bytes,
    timeout: Nanoseconds,
) -> Status {
    guard(|| {
        let channel = &required(channel, "channel")?.0;
        // SAFETY: the header asks for readable bytes.
        let item = unsafe { item.get("item") }?;
        match Wait::new(timeout, "timeout")? {
            Wait::No => channel.try_send(item),
            Wait::For(time) => channel.send_timeout(item, time),
            Wait::Forever => channel.send(item),
        }
    })
}

/// Makes a new channel, and sends its far end with `item`. It can be used at once, and lives on
/// when `channel` closes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringport_channel_open(
    channel: Option<&Channel>,
    item: Bytes,
    timeout: Nanoseconds,
    opened: Option<&mut MaybeUninit<Option<Box<Channel>>>>,
) -> Status {
    guard(|| {
        let opened = output(opened, "opened")?;
        let channel = &required(channel, "channel")?.0;
        // SAFETY: the header asks for readable bytes.
        let item = unsafe { item.get("item") }?;
        *opened = Some(Box::new(Channel(match Wait::new(timeout, "timeout")? {
            Wait::No => channel.try_open(item),
            Wait::For(time) => channel.open_timeout(item, time),
            Wait::Forever => channel.open(item),
        }?)));
        Ok(())
    })
}

/// The next item, or NULL at the end. An error that the peer closed with comes after the items,
/// once. `RINGPORT_TIMED_OUT` and `RINGPORT_WOULD_BLOCK` are always this wait's own: from a peer
/// they arrive as `RINGPORT_FAILED`.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_channel_receive(
    channel: Option<&Channel>,
    timeout: Nanoseconds,
    item: Option<&mut MaybeUninit<Option<Box<Item>>>>,
) -> Status {
    guard(|| {
        let item = output(item, "item")?;
        let channel = &required(channel, "channel")?.0;
        let next = match Wait::new(timeout, "timeout")? {
            Wait::No => channel.try_receive(),
            Wait::For(time) => channel.receive_timeout(time),
            Wait::Forever => channel.receive(),
        };
        *item = next?.map(|next| Box::new(Item(next)));
        Ok(())
    })
}

/// Closes both directions. The peer gets what was sent first, and this side keeps its queue. If no
/// channel of the same `ringport_channel_connect` is left open, this waits up to a second for the
/// server to have read everything, so that the process may exit.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_channel_close(channel: Option<&Channel>) -> Status {
    guard(|| required(channel, "channel").map(|channel| channel.0.close()))
}

/// Closes a channel with an error, which follows the items. `RINGPORT_FAILED` is the usual code.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringport_channel_close_with(
    channel: Option<&Channel>,
    code: Status,
    message: *const c_char,
) -> Status {
    guard(|| {
        let channel = &required(channel, "channel")?.0;
        let known = u16::try_from(code).ok().map(Code::from_number);
        let known = known.filter(|known| code != OK && code == Status::from(known.number()));
        let code = known.ok_or_else(|| invalid("code", "is not the code of a failure"))?;
        // SAFETY: the header asks for a C string.
        let message = unsafe { interop::text(message, "message") }?;
        channel.close_with(Error::new(code, message.to_owned()));
        Ok(())
    })
}

/// Waits until the channel is not opened, though items may still be queued. It fails as
/// `ringport_channel_receive` does. If there is a callback, it also waits until that has had every
/// item and the end, with any error of the peer's. From inside any callback, it does not.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_channel_wait_closed(
    channel: Option<&Channel>,
    timeout: Nanoseconds,
) -> Status {
    guard(|| {
        let channel = &required(channel, "channel")?.0;
        match Wait::new(timeout, "timeout")? {
            Wait::No if channel.state() == State::Opened => {
                Err(Error::new(Code::WouldBlock, "the channel is opened"))
            }
            Wait::No => {
                channel.wait_closed_timeout(Duration::ZERO).map_err(|error| match error.code() {
                    Code::TimedOut => Error::new(Code::WouldBlock, "the callback has more to do"),
                    _ => error,
                })
            }
            Wait::For(time) => channel.wait_closed_timeout(time),
            Wait::Forever => channel.wait_closed(),
        }
    })
}

/// The state of this end, going by what has arrived from the peer so far.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_channel_state(
    channel: Option<&Channel>,
    state: Option<&mut MaybeUninit<EndState>>,
) -> Status {
    guard(|| {
        let state = output(state, "state")?;
        *state = match required(channel, "channel")?.0.state() {
            State::Opened => STATE_OPENED,
            State::SendOnly => STATE_SENDONLY,
            State::Closed => STATE_CLOSED,
        };
        Ok(())
    })
}

/// The most bytes that an item may have.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_channel_max_item(
    channel: Option<&Channel>,
    size: Option<&mut MaybeUninit<usize>>,
) -> Status {
    guard(|| {
        let size = output(size, "size")?;
        *size = required(channel, "channel")?.0.max_item();
        Ok(())
    })
}

/// Frees a handle. The last one closes the channel, unless that has a callback, which goes on. The
/// item that brought a channel, and a selector that has it, count as handles.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_channel_free(channel: Option<Box<Channel>>) {
    interop::free(channel);
}
