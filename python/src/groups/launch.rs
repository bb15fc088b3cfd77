//! Starting the private broker from the client's own thread.
//!
//! That thread runs no Python: its host may have patched `subprocess`, or be exiting.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::time::Duration;

use pyo3::FromPyObject;
use ringport::{Code, Error, Result};
use ringport_ipc::host::ReservedStdio;

/// More than the script's own limit.
const TIMEOUT: Duration = Duration::from_secs(40);
/// Bytes of the script's line that are read.
const MAX_LINE: u64 = 4096;
const ADVICE: &str =
    "Or run `ringport serve ADDRESS` yourself, and set `address` in the layer's CONFIG";

/// How to run `django/_daemon.py`, which writes one line: empty once a broker listens, or else the cause.
#[derive(FromPyObject)]
pub(super) enum Launch {
    /// The program, its arguments, and its whole environment.
    Command(OsString, Vec<OsString>, Vec<(OsString, OsString)>),
    /// Why there is no command.
    Impossible(String),
}

impl Launch {
    pub(super) fn run(&self) -> Result<()> {
        let cause = match self {
            Self::Impossible(cause) => cause.clone(),
            Self::Command(program, arguments, environment) => {
                let mut command = Command::new(program);
                command.args(arguments).env_clear().envs(environment.iter().cloned());
                match first_line(command) {
                    Ok(line) if line == "\n" => return Ok(()),
                    Ok(line) if line.is_empty() => {
                        format!("{} ended without a word", program.display())
                    }
                    Ok(line) => line.trim_end().into(),
                    Err(cause) => format!("{}: {cause}", program.display()),
                }
            }
        };
        Err(Error::new(Code::Failed, format!("cannot start the private broker: {cause}. {ADVICE}")))
    }
}

/// This waits for a line and not for the end, since a child that the host forks meanwhile keeps the
/// socket open.
fn first_line(mut command: Command) -> io::Result<String> {
    let (ours, theirs) = ReservedStdio::during(UnixStream::pair)?;
    ours.set_read_timeout(Some(TIMEOUT))?;
    command
        .current_dir("/")
        .stdin(Stdio::null())
        .stdout(OwnedFd::from(theirs))
        .stderr(Stdio::null());
    let mut child = ReservedStdio::during(|| command.spawn())?;
    drop(command);
    let mut line = Vec::new();
    let read = BufReader::new(ours.take(MAX_LINE)).read_until(b'\n', &mut line);
    if read.is_err() {
        let _ = child.kill();
    }
    // The host may have reaped it already.
    let _ = child.wait();
    read.map(|_| String::from_utf8_lossy(&line).into_owned())
}
