//! ringport under tokio, through its public API and with default settings.

use std::future;

use anyhow::Result;
use ringport::{Client, Server, ServerBuilder};
use rivals::job::{Entry, Job};
use rivals::tasks::{self, AsyncStep};
use rivals::{child, payload};

use crate::ringport_blocking::SERVICE;

/// Serves an echo whose handler is an async function.
pub fn serve(job: &Job) -> Result<()> {
    tasks::runtime(job.entry.contestant)?.block_on(async {
        let server = async_echo().listen(&job.folder.join("ringport").to_string_lossy())?;
        child::tell_parent(server.address())?;
        future::pending().await
    })
}

fn async_echo() -> ServerBuilder {
    Server::builder().async_service(SERVICE, |request, responder| async move {
        responder.body(request.body());
    })
}

/// Calls from tasks that share one client.
pub fn call(entry: Entry, address: &str) -> Result<()> {
    tasks::run(entry, async {
        let client = Client::connect_async(address).await?;
        let caller = |_| Caller { client: client.clone(), request: vec![0; entry.size] };
        Ok((0..entry.load.callers).map(caller).collect())
    })
}

struct Caller {
    client: Client,
    request: Vec<u8>,
}

impl AsyncStep for Caller {
    async fn take(&mut self, step: u64) -> Result<()> {
        payload::fill(&mut self.request, step);
        let reply = self.client.call_async(SERVICE, &self.request).await?;
        payload::check(&reply, self.request.len(), step)
    }
}
