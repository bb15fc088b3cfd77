//! `ringport call`: one request.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use ringport_client::{Call, Client, ClientBuilder, Reply};
use ringport_common::text::printable;
#[cfg(feature = "compression")]
use ringport_pipeline::{Kind, Stages, compression};
use ringport_wire::admin::RESERVED_PREFIX;
use ringport_wire::{Code, Deadline, Metadata};

use crate::connect::{Connection, connect_failure, link_name};
use crate::failure::{Failure, Outcome};
use crate::input::read_stdin;
use crate::interrupt::Interrupt;
use crate::output::{Stdout, note};
use crate::values::positive_duration;

/// How long an entry of the address gets, so that a long timeout does not hold up the fallback.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

const EXAMPLES: &str = "\
Ctrl-C cancels the request and waits for its answer. A second one exits at once.

Examples:
  ringport call db echo hello
  ringport call db echo < photo.jpg > copy.jpg
  ringport call --wait 10s db echo hello
  ringport call -v db,tcp://127.0.0.1:7400 count 10
  ringport call --compress tls://db.example:7400 echo < dump.json";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Options {
    /// Where the server is, such as db or db,tcp://127.0.0.1:7400
    address: String,

    /// The service to call
    service: String,

    /// The request's body; put -- before one that starts with - [default: all of stdin]
    text: Option<OsString>,

    /// Say on stderr which link and stages are used, why earlier entries failed, and the headers and trailers
    #[arg(short, long)]
    verbose: bool,

    /// Cancel the request after this long, such as 2.5 (seconds) or 500ms
    #[arg(long, value_name = "TIME", value_parser = positive_duration)]
    timeout: Option<Duration>,

    /// Add an entry to the request's metadata. May be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_entry)]
    metadata: Vec<(String, String)>,

    /// Wait this long for a server that is not there yet, or is restarting
    #[arg(long, value_name = "TIME", value_parser = positive_duration)]
    wait: Option<Duration>,

    #[cfg(feature = "compression")]
    /// Compress messages if the server agrees: zstd, or deflate with --compress=deflate
    #[arg(long, value_name = "NAME", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "zstd", value_parser = compression::by_name)]
    compress: Option<Kind>,

    #[command(flatten)]
    connection: Connection,
}

pub(crate) fn run(options: Options) -> Outcome {
    let Options { address, service, text, verbose, timeout, wait, connection, .. } = options;
    let connect_timeout = timeout.map_or(CONNECT_TIMEOUT, |timeout| timeout.min(CONNECT_TIMEOUT));
    let builder = connection.builder("call")?.connect_timeout(connect_timeout);
    #[cfg(feature = "compression")]
    let builder = builder.stages(Stages::from_iter(options.compress));
    let client = match wait {
        Some(time) => connect_within(time, builder, &address)?,
        None => builder.connect(&address).map_err(connect_failure)?,
    };
    if verbose {
        describe_route(&client);
    }
    let body = match text {
        Some(text) => text.into_vec(),
        None if may_offer(&client, &service) => read_stdin()?,
        // The request is about to be refused, so nobody should have to type it first.
        None => Vec::new(),
    };

    let interrupt = Interrupt::watch()?;
    let request = client.request(&service).timeout(timeout);
    let request =
        options.metadata.iter().fold(request, |it, (name, value)| it.metadata(name, value));
    let call = request.submit(body)?;
    let canceller = call.canceller();
    interrupt.on_signal(move || canceller.cancel());

    let mut stdout = Stdout::open()?;
    let copied = copy_to_stdout(call, &mut stdout);
    match &copied {
        Ok(reply) if verbose => describe_metadata(reply.headers(), reply.trailers()),
        Err(Failure::Error(error)) if verbose => {
            describe_metadata(error.headers(), error.trailers())
        }
        _ => {}
    }
    let finished = stdout.finish();
    interrupt.check()?;
    copied.and(finished).map_err(|failure| match failure {
        Failure::Error(error) if error.code() == Code::TimedOut && timeout.is_some() => {
            Failure::with_cure(&error, "give it longer with --timeout")
        }
        other => other,
    })
}

fn parse_entry(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE")?;
    Ok((name.into(), value.into()))
}

fn describe_metadata(headers: &Metadata, trailers: &Metadata) {
    for (kind, metadata) in [("header", headers), ("trailer", trailers)] {
        for (name, value) in metadata.iter() {
            match str::from_utf8(value) {
                Ok(text) => note(format_args!("{kind} {name}: {}", printable(text))),
                Err(_) => note(format_args!("{kind} {name}: {}", value.escape_ascii())),
            }
        }
    }
}

fn connect_within(time: Duration, builder: ClientBuilder, address: &str) -> Outcome<Client> {
    let (deadline, builder) =
        (Deadline::after(time), builder.reconnect(true).reconnect_timeout(time));
    let client = builder.connect(address).map_err(connect_failure)?;
    match client.wait_connected_timeout(deadline.remaining().unwrap_or(time)) {
        Err(error) if error.code() == Code::TimedOut => {
            Err(Failure::with_cure(&error, "start the server, or give it longer with --wait"))
        }
        waited => waited.map(|()| client).map_err(connect_failure),
    }
}

fn describe_route(client: &Client) {
    for fallback in client.fallbacks() {
        note(format_args!("passed over {fallback}"));
    }
    let (address, link) = (printable(client.address()), link_name(client.link()));
    note(format_args!("connected to `{address}` over {link}, as session {}", client.session_id()));
    match client.stages() {
        [] => note("no stages are in force"),
        stages => note(format_args!("stages in force: {}", stages.join(", "))),
    }
}

fn may_offer(client: &Client, service: &str) -> bool {
    service.starts_with(RESERVED_PREFIX) || client.services().contains(&service)
}

/// Copies the records and the reply. Nothing stays in the buffer during a wait.
fn copy_to_stdout(mut call: Call, stdout: &mut Stdout) -> Outcome<Reply> {
    loop {
        let record = match call.try_next_record() {
            Err(error) if error.code() == Code::WouldBlock => {
                stdout.flush()?;
                call.next_record()?
            }
            ready => ready?,
        };
        let Some(record) = record else { break };
        stdout.write(record)?;
    }
    stdout.flush()?;
    let reply = call.wait()?;
    stdout.write(&reply).map(|()| reply)
}
