//! The settings of `serve`.
//!
//! A field holds only what the user said, and is empty otherwise. Defaults, files and names are
//! resolved by the methods, so settings from several sources can be merged field by field first.

use std::path::PathBuf;
use std::time::Duration;

use nix::unistd::{Group, User};
use ringport_endpoint::{Server, ServerBuilder};
use ringport_wire::{Code, Error, Result};
use tracing::Level;

use crate::arguments::duration;
use crate::text_file;

const DEFAULT_ADDRESS: &str = "default";
const DEFAULT_DRAIN_TIMEOUT: Duration = Duration::from_secs(10);

const NOTES: &str = "\
When it is ready it prints `listening on ADDRESS`, with the real port in place of each 0. Ctrl-C or \
SIGTERM lets running requests finish, and a second one cancels them.

Services:
  echo   replies with the request's body and blobs
  sleep  waits for the milliseconds in the body, or until it is cancelled
  count  streams the lines 1 to N, for the N in the body

Examples:
  ringport serve db
  ringport serve db,tcp://127.0.0.1:7400 --token-file token.txt";

#[derive(Debug, clap::Args)]
#[command(after_help = NOTES)]
pub(crate) struct Options {
    /// Listen on every entry of this, such as db,tcp://127.0.0.1:7400 [default: default]
    address: Option<String>,

    /// How long running requests get after Ctrl-C or SIGTERM [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    drain_timeout: Option<Duration>,

    /// Log more to stderr: -v for shutdowns and admin actions, -vv for every session
    #[arg(short, long, action = clap::ArgAction::Count)]
    verbose: u8,

    #[command(flatten)]
    access: Access,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Access")]
struct Access {
    /// Read the token that TCP clients must show from FILE [default: $RINGPORT_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,

    /// Read a second token, which makes a client an admin, from FILE
    #[arg(long, value_name = "FILE")]
    admin_token_file: Option<PathBuf>,

    /// Let TCP clients in without a token
    #[arg(long, conflicts_with = "token_file")]
    no_auth: bool,

    /// Allow plain TCP off loopback, which shows the token and the data to the network
    #[arg(long)]
    insecure: bool,

    /// Let these users in over shared memory too: numbers or names, with commas or repeated
    #[arg(long, value_name = "USER", value_delimiter = ',')]
    allow_uid: Vec<String>,

    /// The same for the members of these groups
    #[arg(long, value_name = "GROUP", value_delimiter = ',')]
    allow_gid: Vec<String>,
}

impl Options {
    pub(super) fn address(&self) -> &str {
        self.address.as_deref().unwrap_or(DEFAULT_ADDRESS)
    }

    pub(super) fn drain_timeout(&self) -> Duration {
        self.drain_timeout.unwrap_or(DEFAULT_DRAIN_TIMEOUT)
    }

    pub(super) fn log_level(&self) -> Level {
        match self.verbose {
            0 => Level::WARN,
            1 => Level::INFO,
            _ => Level::DEBUG,
        }
    }

    /// A server with these settings and no services.
    pub(super) fn builder(&self) -> Result<ServerBuilder> {
        self.access.apply(Server::builder())
    }
}

impl Access {
    fn apply(&self, mut builder: ServerBuilder) -> Result<ServerBuilder> {
        if let Some(path) = &self.token_file {
            builder = builder.token(text_file::token(path)?);
        }
        if let Some(path) = &self.admin_token_file {
            builder = builder.admin_token(text_file::token(path)?);
        }
        for user in &self.allow_uid {
            let by_name = || Some(User::from_name(user).ok()??.uid.as_raw());
            builder = builder.allow_uid(id_of("user", user, by_name)?);
        }
        for group in &self.allow_gid {
            let by_name = || Some(Group::from_name(group).ok()??.gid.as_raw());
            builder = builder.allow_gid(id_of("group", group, by_name)?);
        }
        Ok(builder.no_auth(self.no_auth).insecure(self.insecure))
    }
}

fn id_of(kind: &str, text: &str, by_name: impl FnOnce() -> Option<u32>) -> Result<u32> {
    text.parse().ok().or_else(by_name).ok_or_else(|| {
        let cause = format!("there is no {kind} `{text}`; check the name, or give its number");
        Error::new(Code::Invalid, cause)
    })
}
