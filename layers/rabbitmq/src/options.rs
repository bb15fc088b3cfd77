//! Where RabbitMQ is, and how to log in.

use std::fmt;
use std::time::Duration;

use lapin::uri::{AMQPScheme, AMQPUri};
use ringport_wire::{Code, Error, Result};

/// Seconds between heartbeats, unless the URL says. A silent RabbitMQ is given up after two.
const HEARTBEAT: u16 = 10;
/// Bytes in a prefix, so that the longest name stays within AMQP's 255.
pub(super) const MAX_PREFIX: usize = 40;
/// The shortest and the longest linger.
const LINGERS: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(24 * 3600)];

/// How a [`Broker`](ringport_groups::Broker) reaches RabbitMQ. It prints without the password.
///
/// ```no_run
/// # use {ringport_groups::{Broker, Limits}, ringport_rabbitmq::RabbitMq};
/// let rabbitmq = RabbitMq::new("amqps://chat@rabbit.example.com/production")?
///     .password(std::env::var("RABBITMQ_PASSWORD")?)
///     .authorities(std::fs::read_to_string("ca.pem")?)
///     .prefix("chat");
/// let broker = Broker::with_rabbitmq(Limits::default(), rabbitmq)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct RabbitMq {
    pub(super) uri: AMQPUri,
    pub(super) authorities: Option<String>,
    pub(super) prefix: String,
    pub(super) linger: Duration,
}

impl RabbitMq {
    /// From a URL such as `amqps://user@host:5671/vhost`.
    pub fn new(url: &str) -> Result<Self> {
        // No error may quote a part of the password, so the parser's own is not used. A password
        // with a bare `/` or `?` would be taken for the host or what follows it, and be printed.
        // Such a URL has its `@` after the host, and is refused.
        let after_host = url.splitn(4, '/').nth(3).unwrap_or_default();
        let uri = url.parse().ok().filter(|_| !after_host.contains('@') && !has_early_query(url));
        let mut uri: AMQPUri = uri.ok_or_else(|| {
            invalid(
                "RabbitMQ's URL must be like amqp://USER:PASSWORD@HOST:PORT/VHOST or amqps://..., \
                 with any of `/?#@` inside a part percent-encoded",
            )
        })?;
        uri.query.heartbeat.get_or_insert(HEARTBEAT);
        if uri.vhost.is_empty() {
            uri.vhost = "/".into();
        }
        Ok(Self {
            uri,
            authorities: None,
            prefix: "ringport".into(),
            linger: Duration::from_secs(120),
        })
    }

    /// The password, in place of the URL's.
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.uri.authority.userinfo.password = password.into();
        self
    }

    /// The certificate authorities to trust, in PEM, and no others. `amqps` needs them.
    pub fn authorities(mut self, pem: impl Into<String>) -> Self {
        self.authorities = Some(pem.into());
        self
    }

    /// What every name in RabbitMQ starts with. Brokers with different prefixes share nothing. The
    /// default is `ringport`.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// How long RabbitMQ keeps a queue that no broker uses or looks after. All the brokers of a
    /// prefix must say the same. The default is two minutes.
    pub fn linger(mut self, linger: Duration) -> Self {
        self.linger = linger;
        self
    }

    pub(super) fn check(&self) -> Result<()> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        let is_prefix = (1..=MAX_PREFIX).contains(&self.prefix.len()) && self.prefix != "amq";
        Err(invalid(match (&self.uri.scheme, &self.authorities) {
            (AMQPScheme::AMQPS, None) => "amqps needs the certificate of a CA to trust",
            (AMQPScheme::AMQP, Some(_)) => "a CA certificate is of no use with amqp; say amqps",
            _ if !is_prefix || !self.prefix.bytes().all(is_plain) => {
                "the prefix must have 1 to 40 letters, digits, `-` or `_`, and not be `amq`"
            }
            _ if !(LINGERS[0]..=LINGERS[1]).contains(&self.linger) => {
                "the linger must be between a second and a day"
            }
            _ => return Ok(()),
        }))
    }
}

impl fmt::Display for RabbitMq {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let AMQPUri { scheme, authority, vhost, .. } = &self.uri;
        let (user, host, port) = (&authority.userinfo.username, &authority.host, authority.port);
        let [open, close] = if host.contains(':') { ["[", "]"] } else { ["", ""] };
        write!(f, "{scheme}://{user}@{open}{host}{close}:{port}/{}", vhost.replace('/', "%2f"))
    }
}

impl fmt::Debug for RabbitMq {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RabbitMq({self})")
    }
}

fn has_early_query(url: &str) -> bool {
    url.split_once('?').is_some_and(|(_, query)| query.contains('@'))
}

fn invalid(cause: &'static str) -> Error {
    Error::new(Code::Invalid, cause)
}
