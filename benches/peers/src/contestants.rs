//! Each contestant's server and client. A server announces its address and echoes until it is
//! killed; a client hands its step to the timing loop in [`child`].

use anyhow::Result;
use rivals::job::{Contestant::*, Job};
use rivals::{child, grpc, iceoryx, ipc_channel, socket, tokio_socket};

use crate::{bare, c_client, channels, ringport_blocking, ringport_tokio};

/// Runs this process as the server or the client that `job` describes.
pub fn run(job: &Job) -> Result<()> {
    child::prepare_process(job)?;
    match &job.address {
        None => serve(job),
        Some(address) => call(job, address),
    }
}

fn serve(job: &Job) -> Result<()> {
    match job.entry.contestant {
        RingportInline | Ringport | RingportTcpInline | RingportTcp => {
            ringport_blocking::serve(job)
        }
        RingportC | RingportBatches | TokioToDefault | TokioToDefaultCurrent => {
            ringport_blocking::serve(job)
        }
        RingportReconnecting => ringport_blocking::serve(job),
        TokioToAsync | TokioToAsyncCurrent => ringport_tokio::serve(job),
        ChannelThread | ChannelInline => channels::serve(job),
        Floor => bare::serve_floor(job),
        Ring => bare::serve_ring(job),
        Iceoryx2 => iceoryx::run(job),
        #[cfg(feature = "aeron")]
        Aeron => rivals::aeron::serve(job),
        #[cfg(not(feature = "aeron"))]
        Aeron => anyhow::bail!("this build lacks the feature `aeron`"),
        Unix => socket::serve_unix(job),
        TokioUnix | TokioUnixCurrent => tokio_socket::serve(job),
        Tcp => socket::serve_tcp(job.entry),
        IpcChannel => ipc_channel::serve(),
        Tonic => grpc::serve(),
        GrpcRingport | GrpcRingportCurrent | GrpcTonic | GrpcTonicCurrent => {
            crate::grpc::serve(job)
        }
        Python(script) => script.run(job),
    }
}

fn call(job: &Job, address: &str) -> Result<()> {
    let entry = job.entry;
    match entry.contestant {
        RingportInline | Ringport | RingportTcpInline | RingportTcp | RingportBatches => {
            ringport_blocking::call(entry, address)
        }
        TokioToDefault | TokioToDefaultCurrent | TokioToAsync | TokioToAsyncCurrent => {
            ringport_tokio::call(entry, address)
        }
        RingportReconnecting => ringport_blocking::call(entry, address),
        RingportC => c_client::call(entry, address),
        ChannelThread | ChannelInline => channels::call(entry, address),
        Floor => bare::call_floor(entry, address),
        Ring => bare::read_ring(entry, address),
        Iceoryx2 => iceoryx::run(job),
        #[cfg(feature = "aeron")]
        Aeron => rivals::aeron::call(entry, address),
        #[cfg(not(feature = "aeron"))]
        Aeron => anyhow::bail!("this build lacks the feature `aeron`"),
        Unix => socket::call_unix(entry, address),
        TokioUnix | TokioUnixCurrent => tokio_socket::call(entry, address),
        Tcp => socket::call_tcp(entry, address),
        IpcChannel => ipc_channel::call(entry, address),
        Tonic => grpc::call(entry, address),
        GrpcRingport | GrpcRingportCurrent | GrpcTonic | GrpcTonicCurrent => {
            crate::grpc::call(entry, address)
        }
        Python(script) => script.run(job),
    }
}
