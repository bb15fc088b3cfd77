//! The hidden command that the server process runs.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::{env, io, path, thread};

use ringport_endpoint::Server;
use ringport_wire::{Code, Error};

use crate::failure::{Failure, Outcome};
use crate::services::{self, READY};
use crate::{interrupt, measure, output};

/// The hidden command's name. It resembles no other, so that clap never suggests it for a typo.
pub(crate) const COMMAND: &str = "__child";
/// The start of the name of the server's temporary folder.
pub(super) const PREFIX: &str = "ringport-own-";

const CURE: &str = "set TMPDIR to a writable folder with a plain name";

/// Serves until stdin closes or a signal comes.
pub(crate) fn run() -> Outcome {
    let mut signals = interrupt::catch()?;
    let folder = private_folder()?;
    let address = format!("{}/server,tcp://127.0.0.1:0", folder.path().display());
    // An echo never waits, so it becomes no task and the runtime needs no thread.
    let runtime = measure::runtime()?;
    let echo = |request, responder| async { services::echo(request, responder) };
    let builder = services::add(Server::builder()).async_service(services::ASYNC_ECHO, echo);
    let server = builder.runtime(runtime.handle().clone()).listen(&address)?;
    output::line(format_args!("{READY}{}", server.address()))?;

    let watcher = signals.handle();
    let await_parent = move || {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        watcher.close();
    };
    let spawned = thread::Builder::new().spawn(await_parent);
    spawned.map_err(|cause| Error::system("start a thread", cause))?;
    signals.forever().next();
    Ok(())
}

fn private_folder() -> Outcome<tempfile::TempDir> {
    let failed = |cause| Failure::with_cure(&Error::system("make a temporary folder", cause), CURE);
    let parent = path::absolute(env::temp_dir()).map_err(failed)?;
    if parent.to_str().is_none_or(|text| text.contains([',', '\n'])) {
        let cause = format!("`{}` cannot be part of an address; {CURE}", parent.display());
        return Err(Failure::new(Code::Invalid, cause));
    }
    let private = Permissions::from_mode(0o700);
    tempfile::Builder::new().prefix(PREFIX).permissions(private).tempdir_in(parent).map_err(failed)
}
