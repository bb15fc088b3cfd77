//! The settings of `serve` that say who gets in.

use std::path::PathBuf;

use nix::unistd::{Group, User};
use ringport_endpoint::ServerBuilder;
use ringport_wire::{Code, Error, Result};

use crate::text_file;

#[derive(Debug, Default, clap::Args)]
#[command(next_help_heading = "Access")]
pub(super) struct Access {
    /// Read the token that TCP clients must show from FILE [default: $RINGPORT_TOKEN]
    #[arg(long, value_name = "FILE")]
    pub(super) token_file: Option<PathBuf>,

    /// Read a second token, which makes a client an admin, from FILE
    #[arg(long, value_name = "FILE")]
    admin_token_file: Option<PathBuf>,

    /// Let TCP clients in without a token
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", hide_possible_values = true)]
    no_auth: Option<bool>,

    /// Allow plain TCP off loopback, which shows the token and the data to the network
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", hide_possible_values = true)]
    insecure: Option<bool>,

    /// Let these users in over shared memory too: numbers or names, with commas or repeated
    #[arg(long, value_name = "USER", value_delimiter = ',')]
    allow_uid: Vec<String>,

    /// The same for the members of these groups
    #[arg(long, value_name = "GROUP", value_delimiter = ',')]
    allow_gid: Vec<String>,

    /// The certificate chain for tls:// entries (PEM)
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,

    /// Its private key (PEM)
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,

    /// Make tls:// clients show a certificate that the authority in FILE has signed (PEM)
    #[arg(long, value_name = "FILE")]
    tls_client_ca: Option<PathBuf>,
}

impl Access {
    /// Drops the settings that contradict one of the `flags`.
    pub(super) fn drop_overridden_by(&mut self, flags: &Self) {
        self.no_auth.take_if(|_| flags.token_file.is_some());
        self.token_file.take_if(|_| flags.no_auth == Some(true));
    }

    /// Checks that the settings go together. Clap cannot, since some may come from the config file.
    pub(super) fn check_combination(&self) -> Result<(), &'static str> {
        if self.no_auth == Some(true) && self.token_file.is_some() {
            Err("--no-auth and --token-file contradict each other; keep one")
        } else if self.tls_cert.is_some() != self.tls_key.is_some() {
            Err("--tls-cert and --tls-key go together; give both")
        } else if self.tls_client_ca.is_some() && self.tls_cert.is_none() {
            Err("--tls-client-ca needs the server's own --tls-cert and --tls-key")
        } else {
            Ok(())
        }
    }

    /// The allowed users and groups, by number.
    pub(super) fn ids(&self) -> Result<(Vec<u32>, Vec<u32>)> {
        let user = |name: &str| Some(User::from_name(name).ok()??.uid.as_raw());
        let group = |name: &str| Some(Group::from_name(name).ok()??.gid.as_raw());
        Ok((ids_of("user", &self.allow_uid, user)?, ids_of("group", &self.allow_gid, group)?))
    }

    pub(super) fn apply(&self, mut builder: ServerBuilder) -> Result<ServerBuilder> {
        if let Some(path) = &self.token_file {
            builder = builder.token(text_file::token(path)?);
        }
        if let Some(path) = &self.admin_token_file {
            builder = builder.admin_token(text_file::token(path)?);
        }
        #[cfg(not(feature = "tls"))]
        if self.tls_cert.is_some() {
            return Err(crate::left_out::needs("TLS", "tls"));
        }
        #[cfg(feature = "tls")]
        if let Some(identity) = self.tls_cert.as_deref().zip(self.tls_key.as_deref()) {
            builder = builder.tls(crate::tls::server(identity, self.tls_client_ca.as_deref())?);
        }
        let (users, groups) = self.ids()?;
        builder = users.into_iter().fold(builder, ServerBuilder::allow_uid);
        builder = groups.into_iter().fold(builder, ServerBuilder::allow_gid);
        Ok(builder.no_auth(self.no_auth == Some(true)).insecure(self.insecure == Some(true)))
    }
}

fn ids_of(kind: &str, texts: &[String], by_name: impl Fn(&str) -> Option<u32>) -> Result<Vec<u32>> {
    let id_of = |text: &str| {
        text.parse().ok().or_else(|| by_name(text)).ok_or_else(|| {
            let cause = format!("there is no {kind} `{text}`; check the name, or give its number");
            Error::new(Code::Invalid, cause)
        })
    };
    texts.iter().map(|text| id_of(text.trim())).collect()
}
