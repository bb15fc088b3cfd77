//! The flags that share a graph's work with Redis and with peers.

use std::path::{Path, PathBuf};

use ringport_client::{Client, ClientBuilder};
use ringport_graph::GraphBuilder;
#[cfg(feature = "redis")]
use ringport_graph::Redis;
use ringport_wire::{Code, Error, Result};

use crate::text_file;

#[cfg(feature = "redis")]
const PASSWORD_VARIABLE: &str = "RINGPORT_CACHE_PASSWORD";

#[derive(Debug, Default, clap::Args)]
#[command(next_help_heading = "Sharing a graph's work")]
pub(crate) struct Sharing {
    /// Share results through the Redis at redis[s]://USER@HOST:PORT/DATABASE
    // It is parsed later, since clap would quote a bad one, password and all.
    #[cfg(feature = "redis")]
    #[arg(long, value_name = "URL")]
    cache: Option<String>,

    /// Read Redis's password from FILE [default: $RINGPORT_CACHE_PASSWORD, else the URL's]
    #[cfg(feature = "redis")]
    #[arg(long, value_name = "FILE")]
    cache_password_file: Option<PathBuf>,

    /// Run jobs on the server at ADDRESS, which has --allow-jobs. May be repeated
    #[arg(long, value_name = "ADDRESS")]
    peer: Vec<String>,

    /// Read the peers' admin token from FILE [default: $RINGPORT_TOKEN]
    #[arg(long, value_name = "FILE")]
    peer_token_file: Option<PathBuf>,

    /// Allow plain TCP to peers on other machines, which shows the token and the data
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", hide_possible_values = true)]
    peer_insecure: Option<bool>,

    /// For tls://, trust the peers that the authority in FILE has signed (PEM)
    #[arg(long, value_name = "FILE")]
    peer_tls_ca: Option<PathBuf>,

    /// Show this certificate to a peer that asks for one (PEM)
    #[arg(long, value_name = "FILE")]
    peer_tls_cert: Option<PathBuf>,

    /// The private key of that certificate (PEM)
    #[arg(long, value_name = "FILE")]
    peer_tls_key: Option<PathBuf>,
}

impl Sharing {
    pub(crate) fn is_given(&self) -> bool {
        #[cfg(feature = "redis")]
        if self.cache.is_some() || self.cache_password_file.is_some() {
            return true;
        }
        let files =
            [&self.peer_token_file, &self.peer_tls_ca, &self.peer_tls_cert, &self.peer_tls_key];
        !self.peer.is_empty()
            || self.peer_insecure == Some(true)
            || files.iter().any(|file| file.is_some())
    }

    /// `unused_token_file` is a token file for which the command has no other use.
    pub(crate) fn apply(
        &self,
        builder: GraphBuilder,
        unused_token_file: Option<&Path>,
    ) -> Result<GraphBuilder> {
        #[cfg(feature = "redis")]
        let builder = match self.redis()? {
            Some(redis) => builder.cache(redis),
            None => builder,
        };
        let session = self.session(unused_token_file)?;
        Ok(self.peer.iter().fold(builder, |builder, peer| builder.peer(peer, session.clone())))
    }

    #[cfg(feature = "redis")]
    fn redis(&self) -> Result<Option<Redis>> {
        let Some(url) = &self.cache else {
            let mistake = "--cache-password-file is for Redis; add --cache redis://...";
            return if self.cache_password_file.is_some() {
                Err(invalid(mistake))
            } else {
                Ok(None)
            };
        };
        let password = text_file::password(self.cache_password_file.as_deref(), PASSWORD_VARIABLE)?;
        let redis = Redis::new(url)?;
        Ok(Some(match password {
            Some(password) => redis.password(&password),
            None => redis,
        }))
    }

    fn session(&self, unused_token_file: Option<&Path>) -> Result<ClientBuilder> {
        let mut session =
            Client::builder().label("ringport peer").insecure(self.peer_insecure == Some(true));
        if let Some(path) = self.peer_token_file.as_deref().or(unused_token_file) {
            session = session.token(text_file::token(path)?);
        }
        match (&self.peer_tls_ca, self.peer_tls_cert.as_deref(), self.peer_tls_key.as_deref()) {
            (None, None, None) if self.peer.iter().any(|peer| peer.contains("tls://")) => {
                Err(invalid("a tls:// peer needs --peer-tls-ca, the authority that has signed it"))
            }
            (None, None, None) => Ok(session),
            #[cfg(feature = "tls")]
            (Some(authority), certificate, key) if certificate.is_some() == key.is_some() => {
                Ok(session.tls(crate::tls::client(authority, certificate.zip(key))?))
            }
            #[cfg(not(feature = "tls"))]
            (Some(_), ..) => Err(crate::left_out::needs("TLS", "tls")),
            _ => Err(invalid(
                "--peer-tls-cert and --peer-tls-key need each other, and --peer-tls-ca",
            )),
        }
    }
}

fn invalid(mistake: &'static str) -> Error {
    Error::new(Code::Invalid, mistake)
}
