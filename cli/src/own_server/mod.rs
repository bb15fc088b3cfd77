//! The server process that `demo` and `bench` start for themselves.
//!
//! It cannot be left behind. The child makes its own folder, and removes it and exits when its
//! stdin closes, which the kernel sees to however the parent ends. It has a process group of its
//! own, so that what kills the parent's whole group still leaves it to tidy up.

pub(crate) mod child;

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};

use ringport_client::{Client, ClientBuilder};
use ringport_wire::{Code, Error, Token};

use crate::Rerun;
use crate::failure::{Failure, Outcome};
use crate::services::READY;

/// A server that listens on both links. Dropping it stops it.
pub(crate) struct OwnServer {
    process: Process,
    token: Token,
    /// Its entry for shared memory.
    pub(crate) socket: String,
    /// Its entry for TCP.
    pub(crate) tcp: String,
}

struct Process {
    child: Child,
    folder: Option<PathBuf>,
}

impl OwnServer {
    pub(crate) fn start(rerun: Rerun<'_>) -> Outcome<Self> {
        let secret = random_secret()?;
        let spawned = rerun().and_then(|mut command| {
            command.arg(child::COMMAND);
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
            command.env(Token::VARIABLE, &secret).process_group(0).spawn()
        });
        let child = spawned.map_err(|cause| Error::system("start a server process", cause))?;
        let mut process = Process { child, folder: None };
        let (socket, tcp) = process.await_entries()?;
        Ok(Self { process, token: Token::new(secret)?, socket, tcp })
    }

    pub(crate) fn pid(&self) -> u32 {
        self.process.child.id()
    }

    /// A client that has the server's token.
    pub(crate) fn client(&self, command: &str) -> ClientBuilder {
        Client::builder().label(format!("ringport {command}")).token(self.token.clone())
    }

    /// Stops the server, and checks that it ended well.
    pub(crate) fn stop(mut self) -> Outcome {
        match self.process.child.wait() {
            Ok(status) if status.success() => Ok(()),
            _ => Err(self.process.failure()),
        }
    }
}

impl Process {
    fn await_entries(&mut self) -> Outcome<(String, String)> {
        let lines =
            self.child.stdout.take().into_iter().flat_map(|out| BufReader::new(out).lines());
        let address =
            lines.map_while(Result::ok).find_map(|l| l.strip_prefix(READY).map(String::from));
        let Some((socket, tcp)) = address.as_ref().and_then(|address| address.split_once(','))
        else {
            return Err(self.failure());
        };
        let is_ours = |folder: &&Path| {
            folder.file_name().is_some_and(|name| name.to_string_lossy().starts_with(child::PREFIX))
        };
        self.folder = Path::new(socket).parent().filter(is_ours).map(PathBuf::from);
        Ok((socket.into(), tcp.into()))
    }

    /// Why the child ended: its own last line, or else its status.
    fn failure(&mut self) -> Failure {
        drop(self.child.stdin.take());
        let mut errors = String::new();
        if let Some(mut stderr) = self.child.stderr.take() {
            let _ = stderr.read_to_string(&mut errors);
        }
        let cause = match (errors.lines().last(), self.child.wait()) {
            (Some(line), _) => {
                let line = line.trim_start_matches("ringport: ");
                line.rsplit_once(" [").map_or(line, |(message, _code)| message).to_owned()
            }
            (None, Ok(status)) => status.to_string(),
            (None, Err(cause)) => cause.to_string(),
        };
        Failure::new(Code::System, format!("the server process failed: {cause}"))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Waiting closes the child's stdin first. A killed child has not removed its folder.
        if !self.child.wait().is_ok_and(|status| status.success())
            && let Some(folder) = &self.folder
        {
            let _ = fs::remove_dir_all(folder);
        }
    }
}

fn random_secret() -> Outcome<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes)
        .map_err(|cause| Failure::new(Code::System, format!("cannot make a token: {cause}")))?;
    Ok(format!("{:032x}", u128::from_ne_bytes(bytes)))
}
