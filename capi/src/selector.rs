//! Waiting on several channels.

use std::mem::MaybeUninit;

use ringport::{Code, Error, channel};

use crate::channel::Channel;
use crate::code::Status;
use crate::interop::{self, Exclusive, Nanoseconds, Wait, guard, output, required};
use crate::item::Event;

/// Merges the events of any number of channels, of any sessions. Those that have items take turns.
pub struct Selector(Exclusive<channel::Selector<u64>>);

/// A selector with no channels.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_selector_new(
    selector: Option<&mut MaybeUninit<Option<Box<Selector>>>>,
) -> Status {
    guard(|| {
        let empty = Selector(Exclusive::new("selector", channel::Selector::new()));
        *output(selector, "selector")? = Some(Box::new(empty));
        Ok(())
    })
}

/// Adds a channel, with a key of your choice. The selector has a handle of its own on it, until
/// its end marker.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_selector_add(
    selector: Option<&Selector>,
    key: u64,
    channel: Option<&Channel>,
) -> Status {
    guard(|| {
        required(selector, "selector")?.0.with(|selector| {
            selector.add(key, required(channel, "channel")?.0.clone());
            Ok(())
        })
    })
}

/// Takes out the first channel that was added with `key`, or gives `RINGPORT_NOT_FOUND`.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_selector_remove(selector: Option<&Selector>, key: u64) -> Status {
    guard(|| {
        let missing = || Error::new(Code::NotFound, format!("no channel has the key {key}"));
        let selector = &required(selector, "selector")?.0;
        selector.with(|selector| selector.remove(&key).map(drop).ok_or_else(missing))
    })
}

/// The next event of any channel, and that channel's key. It gives `RINGPORT_NOT_FOUND` when no
/// channel is left. A channel's own error is in its event.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_selector_receive(
    selector: Option<&Selector>,
    timeout: Nanoseconds,
    key: Option<&mut MaybeUninit<u64>>,
    event: Option<&mut MaybeUninit<Event>>,
) -> Status {
    guard(|| {
        let (key, event) = (output(key, "key"), output(event, "event"));
        let (key, event, wait) = (key?, event?, Wait::new(timeout, "timeout")?);
        let next = required(selector, "selector")?.0.with(|selector| match wait {
            Wait::No => selector.try_receive(),
            Wait::For(time) => selector.receive_timeout(time),
            Wait::Forever => selector.receive(),
        })?;
        let next = next.ok_or_else(|| Error::new(Code::NotFound, "no channel is left"))?;
        (*key, *event) = (next.0, next.1.into());
        Ok(())
    })
}

/// Frees a selector, and its handles on its channels.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_selector_free(selector: Option<Box<Selector>>) {
    interop::free(selector);
}
