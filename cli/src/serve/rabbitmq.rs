//! The options with which the broker of `serve` goes through RabbitMQ.

use std::path::PathBuf;
use std::time::Duration;

use ringport_groups::{Broker, Limits};
use ringport_rabbitmq::RabbitMq;
use ringport_wire::{Code, Error, Result};

use crate::text_file;
use crate::values::duration;

const EMBEDDED: &str = "embedded";
const PASSWORD_VARIABLE: &str = "RINGPORT_GROUPS_PASSWORD";

#[derive(Debug, Default, clap::Args)]
pub(super) struct RabbitMqOptions {
    /// Span machines through the RabbitMQ at amqp[s]://USER@HOST:PORT/VHOST [default: embedded]
    // It is parsed later, since clap would quote a bad one, password and all.
    #[arg(long, value_name = "URL")]
    groups: Option<String>,

    /// Read RabbitMQ's password from FILE [default: $RINGPORT_GROUPS_PASSWORD, else the URL's]
    #[arg(long, value_name = "FILE")]
    groups_password_file: Option<PathBuf>,

    /// For amqps, trust the certificate authorities in this PEM file
    #[arg(long, value_name = "FILE")]
    groups_tls_ca: Option<PathBuf>,

    /// Start every name in RabbitMQ with this [default: ringport]
    #[arg(long, value_name = "NAME")]
    groups_prefix: Option<String>,

    /// How long RabbitMQ keeps an unused queue; the same on every machine [default: 2m]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    groups_linger: Option<Duration>,
}

impl RabbitMqOptions {
    /// A broker that goes through RabbitMQ, unless none was asked for.
    pub(super) fn start(&self, limits: Limits) -> Result<Option<Broker>> {
        if let Some(flag) = self.flag_for_rabbitmq().filter(|_| self.groups.is_none()) {
            let cause = format!("{flag} is for RabbitMQ; add --groups amqp://..., or leave it out");
            return Err(Error::new(Code::Invalid, cause));
        }
        let Some(url) = self.groups.as_deref().filter(|url| *url != EMBEDDED) else {
            return Ok(None);
        };
        self.rabbitmq(url).and_then(|it| Broker::with_rabbitmq(limits, it)).map(Some).map_err(
            |error| {
                let cure = match error.code() {
                    _ if error.message().contains("'x-expires'") => {
                        "give every machine the same --groups-linger"
                    }
                    _ if error.message().contains("ACCESS_REFUSED") => {
                        "check the user and the password, and the user's permissions"
                    }
                    _ if error.message().contains("RabbitMQ says") => "see RabbitMQ's log",
                    Code::Unreachable if error.message().contains("certificate") => {
                        "check --groups-tls-ca"
                    }
                    Code::Unreachable => "check that it runs, and --groups",
                    _ if url.starts_with("amqps:") && self.groups_tls_ca.is_none() => {
                        "name the authority with --groups-tls-ca"
                    }
                    _ => "see the --groups options in `ringport serve --help`",
                };
                Error::new(
                    error.code(),
                    format!("{}; {cure}", error.message().trim_end_matches('.')),
                )
            },
        )
    }

    /// One of the RabbitMQ flags that the user has given, if any. Such a flag is refused without
    /// `--groups`, because this machine would be cut off from the others with no warning.
    fn flag_for_rabbitmq(&self) -> Option<&'static str> {
        let flags = [
            self.groups_password_file.as_ref().and(Some("--groups-password-file")),
            self.groups_tls_ca.as_ref().and(Some("--groups-tls-ca")),
            self.groups_prefix.as_ref().and(Some("--groups-prefix")),
            self.groups_linger.and(Some("--groups-linger")),
        ];
        flags.into_iter().flatten().next()
    }

    fn rabbitmq(&self, url: &str) -> Result<RabbitMq> {
        let mut rabbitmq = RabbitMq::new(url)?;
        let file = self.groups_password_file.as_deref();
        if let Some(password) = text_file::password(file, PASSWORD_VARIABLE)? {
            rabbitmq = rabbitmq.password(password);
        }
        if let Some(path) = &self.groups_tls_ca {
            rabbitmq = rabbitmq.authorities(text_file::read(path, "PEM CA certificate")?);
        }
        if let Some(prefix) = &self.groups_prefix {
            rabbitmq = rabbitmq.prefix(prefix);
        }
        if let Some(linger) = self.groups_linger {
            rabbitmq = rabbitmq.linger(linger);
        }
        Ok(rabbitmq)
    }
}
