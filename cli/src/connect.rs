//! What the commands that are clients share.

use std::path::PathBuf;

use ringport_client::{Client, ClientBuilder};
use ringport_wire::link::LinkKind;
use ringport_wire::{Code, Error};

use crate::failure::{Failure, Outcome};
use crate::output::note;
use crate::text_file;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Connection {
    /// Read the token for TCP from FILE [default: $RINGPORT_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,

    /// Allow plain TCP to other machines, which shows the token and the data to the network
    #[arg(long)]
    insecure: bool,

    /// For tls://, trust the servers that the authority in FILE has signed (PEM)
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,

    /// Show this certificate to a server that asks for one (PEM)
    #[arg(long, value_name = "FILE", requires_all = ["tls_key", "tls_ca"])]
    tls_cert: Option<PathBuf>,

    /// The private key of that certificate (PEM)
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

impl Connection {
    /// A client that the server's operators see as `ringport COMMAND`.
    pub(crate) fn builder(&self, command: &str) -> Outcome<ClientBuilder> {
        let mut builder =
            Client::builder().label(format!("ringport {command}")).insecure(self.insecure);
        if let Some(path) = &self.token_file {
            builder = builder.token(text_file::token(path)?);
        }
        #[cfg(not(feature = "tls"))]
        if self.tls_ca.is_some() {
            return Err(crate::left_out::needs("TLS", "tls").into());
        }
        #[cfg(feature = "tls")]
        if let Some(authority) = &self.tls_ca {
            let identity = self.tls_cert.as_deref().zip(self.tls_key.as_deref());
            builder = builder.tls(crate::tls::client(authority, identity)?);
        }
        Ok(builder)
    }

    /// Connects as an admin to each server at `address`. If the address is shared, each client
    /// comes with the pid of its member, and they are sorted by pid.
    pub(crate) fn connect_admins(
        &self,
        command: &str,
        address: &str,
    ) -> Outcome<Vec<(Option<u32>, Client)>> {
        let connected = self.builder(command)?.admin(true).connect_members(address);
        let (mut members, failures) = connected.map_err(|error| match error.code() {
            Code::Denied => Failure::with_cure(&error, "give the admin token with --token-file"),
            _ => connect_failure(error),
        })?;
        failures
            .iter()
            .for_each(|error| note(format_args!("ringport: a member is left out: {error}")));
        members.sort_by_key(|(pid, _)| *pid);
        Ok(members)
    }
}

/// Adds to an error from connecting what the user can do about it.
pub(crate) fn connect_failure(error: Error) -> Failure {
    let cure = match error.code() {
        Code::Unreachable => "check the address, or start a server with `ringport serve ADDRESS`",
        Code::TimedOut => "check that the server is running and not stopped",
        Code::Protocol | Code::ConnectionLost => "check that a ringport server has this address",
        _ => return error.into(),
    };
    Failure::with_cure(&error, cure)
}

/// A link's name for people.
pub(crate) fn link_name(link: LinkKind) -> String {
    match link {
        LinkKind::SharedMemory => format!("shared memory ({link})"),
        _ => link.to_string(),
    }
}
