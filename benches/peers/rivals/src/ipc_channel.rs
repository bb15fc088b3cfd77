//! ipc-channel's byte channels, which skip serialisation.

use anyhow::Result;
use ipc_channel::ipc::{self, IpcBytesReceiver, IpcBytesSender, IpcOneShotServer, IpcSender};

use crate::job::Entry;
use crate::{child, payload};

type Ends = (IpcBytesReceiver, IpcBytesSender);

pub fn serve() -> Result<()> {
    let (listener, address) = IpcOneShotServer::<Ends>::new()?;
    child::tell_parent(&address)?;
    let (_, (requests, replies)) = listener.accept()?;
    loop {
        replies.send(&requests.recv()?)?;
    }
}

pub fn call(entry: Entry, address: &str) -> Result<()> {
    let (requests, their_requests) = ipc::bytes_channel()?;
    let (their_replies, replies) = ipc::bytes_channel()?;
    IpcSender::<Ends>::connect(address.to_owned())?.send((their_requests, their_replies))?;
    let mut request = vec![0; entry.size];
    child::run(entry, |step| {
        payload::fill(&mut request, step);
        requests.send(&request)?;
        payload::check(&replies.recv()?, entry.size, step)
    })
}
