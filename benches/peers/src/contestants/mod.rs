//! Each contestant's server and client. A server announces its address and echoes until it is
//! killed; a client hands its step to the timing loop in [`crate::child`].

mod bare;
mod grpc;
mod iceoryx;
mod ipc_channel;
mod ringport;
mod socket;

use anyhow::Result;

use crate::job::{Contestant::*, Job};

pub fn serve(job: &Job) -> Result<()> {
    match job.entry.contestant {
        Ringport | RingportPooled | RingportTcp | RingportTcpPooled => ringport::serve(job),
        Floor => bare::serve_floor(job),
        Ring => bare::serve_ring(job),
        Iceoryx2 => iceoryx::run(job),
        Unix => socket::serve_unix(job),
        Tcp => socket::serve_tcp(job.entry),
        IpcChannel => ipc_channel::serve(),
        Tonic => grpc::serve(),
    }
}

pub fn call(job: &Job, address: &str) -> Result<()> {
    let entry = job.entry;
    match entry.contestant {
        Ringport | RingportPooled | RingportTcp | RingportTcpPooled => {
            ringport::call(entry, address)
        }
        Floor => bare::call_floor(entry, address),
        Ring => bare::read_ring(entry, address),
        Iceoryx2 => iceoryx::run(job),
        Unix => socket::call_unix(entry, address),
        Tcp => socket::call_tcp(entry, address),
        IpcChannel => ipc_channel::call(entry, address),
        Tonic => grpc::call(entry, address),
    }
}
