//! iceoryx2's request-response: lossless, spinning, and with payloads of a fixed size that are
//! written and read in place. The service is sized for exactly one client and one server.

use std::collections::VecDeque;
use std::hint::spin_loop;

use anyhow::{Context, Result, bail};
use iceoryx2::prelude::*;
use iceoryx2::service::port_factory::request_response::PortFactory;

use crate::job::{Entry, Job};
use crate::{child, payload};

type Echo<const SIZE: usize> = PortFactory<ipc::Service, [u8; SIZE], (), [u8; SIZE], ()>;

/// Runs the server or the client, whichever the job is.
pub fn run(job: &Job) -> Result<()> {
    match job.entry.size {
        32 => run_sized::<32>(job),
        0x1000 => run_sized::<0x1000>(job),
        0x1_0000 => run_sized::<0x1_0000>(job),
        0x10_0000 => run_sized::<0x10_0000>(job),
        size => bail!("iceoryx2 has no payload type of {size} bytes here"),
    }
}

fn run_sized<const SIZE: usize>(job: &Job) -> Result<()> {
    set_log_level(LogLevel::Error);
    let mut config = Config::default();
    config.global.set_root_path(&Path::new(job.folder.as_os_str().as_encoded_bytes())?);
    let name = job.folder.file_name().context("the job's folder has no name")?;
    config.global.prefix = FileName::new(name.as_encoded_bytes())?;
    let node = NodeBuilder::new()
        .config(&config)
        .signal_handling_mode(SignalHandlingMode::Disabled)
        .create::<ipc::Service>()?;
    let line = Alignment::new(64).context("a cache line is a valid alignment")?;
    let service = node
        .service_builder(&"echo".try_into()?)
        .request_response::<[u8; SIZE], [u8; SIZE]>()
        .request_payload_alignment(line)
        .response_payload_alignment(line)
        .enable_safe_overflow_for_requests(false)
        .enable_safe_overflow_for_responses(false)
        .max_active_requests_per_client(job.entry.depth())
        .max_response_buffer_size(1)
        .max_borrowed_responses_per_pending_response(1)
        .max_clients(1)
        .max_servers(1)
        .open_or_create()?;
    if job.address.is_some() { call(job.entry, &service) } else { serve(&service) }
}

fn serve<const SIZE: usize>(service: &Echo<SIZE>) -> Result<()> {
    let server = service.server_builder().create()?;
    child::tell_parent("echo")?;
    loop {
        let Some(request) = server.receive()? else {
            spin_loop();
            continue;
        };
        let mut reply = request.loan_uninit()?;
        // SAFETY: a loan is mapped memory, whose bytes always have a value.
        unsafe { reply.payload_mut().assume_init_mut() }.copy_from_slice(request.payload());
        // SAFETY: every byte has just been written.
        unsafe { reply.assume_init() }.send()?;
    }
}

fn call<const SIZE: usize>(entry: Entry, service: &Echo<SIZE>) -> Result<()> {
    let client = service.client_builder().create()?;
    let send = |step| {
        let mut request = client.loan_uninit()?;
        // SAFETY: a loan is mapped memory, whose bytes always have a value.
        payload::fill(unsafe { request.payload_mut().assume_init_mut() }, step);
        // SAFETY: every byte has just been written.
        anyhow::Ok(unsafe { request.assume_init() }.send()?)
    };
    let ahead = entry.depth() as u64 - 1;
    let mut pending: VecDeque<_> = (0..ahead).map(send).collect::<Result<_>>()?;
    child::run(entry, |step| {
        pending.push_back(send(step + ahead)?);
        let oldest = pending.pop_front().context("no request is in flight")?;
        loop {
            match oldest.receive()? {
                Some(reply) => return payload::check(reply.payload(), SIZE, step),
                None => spin_loop(),
            }
        }
    })
}
