//! The store that machines share. `spec/graph-store.md` has its keys.

use std::fmt;
use std::sync::Mutex;

use redis::{Client, Connection, ConnectionInfo, IntoConnectionInfo, RedisResult, cmd};
use ringport_common::sync::lock;
use ringport_ipc::host::{ReservedStdio, SignalMask};
use ringport_wire::Result;

use super::outcome::MAX_OUTCOME;
use super::{LoadBuffer, SharedCache, StoredOutcome, WarnOnce};
use crate::data::{Buffer, Checksum, invalid};
use crate::limits::{MAX_SHARED, REMOTE_TIMEOUT, SHARED_PIECE, SHARED_TTL};
use crate::outage::Outage;

/// The number is the version of the format.
const PREFIX: &str = "ringport:graph:1";
/// Connections that are kept for later.
const IDLE_CONNECTIONS: usize = 16;

/// A Redis server, as the cache that the graphs of several machines share.
///
/// Bytes from it are checked against their checksums. Which result a job has is taken on trust, so
/// whoever can write to it decides what those graphs compute.
#[derive(Clone)]
#[must_use]
pub struct Redis(ConnectionInfo);

impl Redis {
    /// The server at `redis://USER:PASSWORD@HOST:PORT/DATABASE`, or `rediss://` for TLS, or
    /// `unix:///PATH`. Nothing is connected yet.
    pub fn new(url: &str) -> Result<Self> {
        // The error could quote the URL, and the URL a password.
        let cure = "write it as redis://HOST:PORT/DATABASE, or with rediss:// for TLS";
        url.into_connection_info()
            .map(Self)
            .map_err(|_| invalid(format!("the cache's URL is not valid; {cure}")))
    }

    /// The password, in place of the URL's.
    pub fn password(self, password: impl Into<String>) -> Self {
        let settings = self.0.redis_settings().clone().set_password(password.into());
        Self(self.0.set_redis_settings(settings))
    }
}

impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Redis({})", self.0.addr())
    }
}

/// The connections to a Redis server, and whether it is working.
pub(crate) struct RedisCache {
    server: Redis,
    idle: Mutex<Vec<Connection>>,
    reads: Outage,
    /// Writes have an outage of their own, since a server that is full, or a replica, still serves
    /// reads.
    writes: Outage,
    lossy: WarnOnce,
}

impl RedisCache {
    pub(crate) fn new(server: Redis) -> Self {
        let (idle, reads, writes, lossy) = Default::default();
        Self { server, idle, reads, writes, lossy }
    }
}

impl SharedCache for RedisCache {
    fn recall(&self, key: &Checksum) -> Option<StoredOutcome> {
        let bytes =
            self.attempt(&self.reads, |redis| read(redis, &result_key(key), MAX_OUTCOME))?;
        (!bytes.is_empty()).then_some(())?;
        StoredOutcome::decode(key, &bytes).or_else(|| self.warn_of_loss(&result_key(key)))
    }

    fn lacks(&self, key: &Checksum) -> bool {
        self.attempt(&self.reads, |redis| cmd("EXISTS").arg(result_key(key)).query(redis))
            == Some(false)
    }

    fn load(&self, checksum: &Checksum) -> Option<Buffer> {
        // The last piece is the first that is not full.
        let bytes = self.attempt(&self.reads, |redis| {
            let mut bytes = Vec::new();
            for index in 0..=MAX_SHARED / SHARED_PIECE {
                bytes.append(&mut read(redis, &piece_key(checksum, index), SHARED_PIECE)?);
                if bytes.len() < (index + 1) * SHARED_PIECE {
                    break;
                }
            }
            Ok(bytes)
        })?;
        if Checksum::of(&bytes) == *checksum {
            Some(bytes.into())
        } else {
            self.warn_of_loss(&piece_key(checksum, 0))
        }
    }

    /// The value's bytes are written before the outcome. Those of a value that is too long are left
    /// to peers.
    fn save(
        &self,
        key: &Checksum,
        outcome: &StoredOutcome,
        buffers: &[Checksum],
        load: LoadBuffer<'_>,
    ) {
        self.attempt(&self.writes, |redis| {
            let (mut batch, mut weight) = (redis::pipe(), 0);
            for checksum in buffers {
                let Some(buffer) = load(checksum).filter(|it| it.len() <= MAX_SHARED) else {
                    continue;
                };
                for (index, piece) in buffer[..].chunks(SHARED_PIECE).enumerate() {
                    batch.add_command(write(&piece_key(checksum, index), piece)).ignore();
                    weight += piece.len() + 256;
                    if weight >= SHARED_PIECE {
                        batch.exec(redis)?;
                        (batch, weight) = (redis::pipe(), 0);
                    }
                }
            }
            if !batch.is_empty() {
                batch.exec(redis)?;
            }
            write(&result_key(key), &outcome.encode(key)).exec(redis)
        });
    }
}

impl RedisCache {
    /// Warns, the first time, that `key` is missing or damaged. It always returns `None`.
    fn warn_of_loss<T>(&self, key: &str) -> Option<T> {
        if self.lossy.is_first() {
            let what = "the shared cache has evicted, damaged or never held something";
            tracing::warn!(cache = %self.server.0.addr(), key, "{what}; it is found elsewhere or computed again");
        }
        None
    }

    /// Runs `action` on an idle or a new connection, unless `outage` says to leave the server
    /// alone.
    fn attempt<T>(
        &self,
        outage: &Outage,
        action: impl Fn(&mut Connection) -> RedisResult<T>,
    ) -> Option<T> {
        let attempted = outage.attempt()?;
        // Any signal, such as that of a job's end, fails a read of a socket that has a timeout.
        let _waiting = SignalMask::for_sleep();
        let on = |mut redis: Connection| {
            let outcome = action(&mut redis)?;
            let mut idle = lock(&self.idle);
            if idle.len() < IDLE_CONNECTIONS {
                idle.push(redis);
            }
            RedisResult::Ok(outcome)
        };
        let idle = lock(&self.idle).pop();
        let outcome = match idle.map(on) {
            // After a failover an idle connection is closed, silent or to a replica. So are the others.
            Some(Err(_)) => {
                lock(&self.idle).clear();
                self.connect().and_then(on)
            }
            Some(outcome) => outcome,
            None => self.connect().and_then(on),
        };
        let cause = match outcome {
            Ok(outcome) => {
                if outage.end(attempted) {
                    self.writes.end(attempted);
                    tracing::info!(cache = %self.server.0.addr(), "the shared cache works again");
                }
                return Some(outcome);
            }
            Err(cause) => cause,
        };
        // If reads fail then so do writes, and that is one outage.
        let is_new_outage = self.writes.begin(cause.is_timeout());
        if std::ptr::eq(outage, &self.reads) {
            self.reads.begin(cause.is_timeout());
        }
        if is_new_outage {
            // The system's own word for a timeout is that a resource is unavailable.
            let cause = match cause.is_timeout() {
                true => format!("it did not answer within {REMOTE_TIMEOUT:?}"),
                false => cause.to_string(),
            };
            tracing::warn!(cache = %self.server.0.addr(), %cause, "cannot use the shared cache; work goes on without it");
        }
        None
    }

    fn connect(&self) -> RedisResult<Connection> {
        let _reserved = ReservedStdio::hold();
        let redis =
            Client::open(self.server.0.clone())?.get_connection_with_timeout(REMOTE_TIMEOUT)?;
        redis.set_read_timeout(Some(REMOTE_TIMEOUT))?;
        redis.set_write_timeout(Some(REMOTE_TIMEOUT))?;
        Ok(redis)
    }
}

fn result_key(key: &Checksum) -> String {
    format!("{PREFIX}:result:{key}")
}

fn piece_key(checksum: &Checksum, index: usize) -> String {
    format!("{PREFIX}:buffer:{checksum}:{index}")
}

/// At most `limit` bytes, whatever somebody has put there. What is absent is empty.
fn read(redis: &mut Connection, key: &str, limit: usize) -> RedisResult<Vec<u8>> {
    cmd("GETRANGE").arg(key).arg(0).arg(limit - 1).query(redis)
}

fn write(key: &str, bytes: &[u8]) -> redis::Cmd {
    let mut command = cmd("SET");
    command.arg(key).arg(bytes).arg("EX").arg(SHARED_TTL.as_secs());
    command
}
