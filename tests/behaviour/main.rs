//! What a server and its clients do, on both links, with each in a process of its own.

use ringport_test_support as support;

mod admin;
mod admission;
mod asynchronous;
mod batches;
mod blobs;
mod blocking_handlers;
mod calls;
mod cancel;
mod connecting;
mod deadlines;
mod event_loop;
mod interceptors;
#[cfg(feature = "json")]
mod json;
mod lifetimes;
mod limits;
mod members;
mod metadata;
mod outcomes;
mod reconnecting;
mod restarts;
mod shutdown;
mod streams;
#[cfg(feature = "tokio")]
mod tokio_feature;
mod uploads;
mod wake_ups;

use ringport::{Call, Code, SubChannelWriter};

/// The rest of a call's records.
#[track_caller]
fn records(call: &mut Call) -> Vec<Vec<u8>> {
    std::iter::from_fn(|| call.next_record().unwrap().map(<[u8]>::to_vec)).collect()
}

/// Writes `record` until the window is full, and returns how many times that took.
#[track_caller]
fn fill_window(writer: &SubChannelWriter, record: &[u8]) -> usize {
    let count = (0..100_000).take_while(|_| writer.try_write(record).is_ok()).count();
    assert_eq!(support::code(writer.try_write(record)), Code::WouldBlock);
    count
}
