//! Addresses that may have ringport's entries, a gRPC target, or both.
//!
//! An address that is only a gRPC target on this machine, such as `localhost:50051`, also stands for a
//! ringport name, its *companion*. So code that keeps its address gets shared memory when both sides
//! use ringport, and real gRPC when either does not.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use ringport_wire::{Code, Error, Result};

/// The hosts by which a client reaches a server that listens on any of them.
const LOCAL_HOSTS: [&str; 5] = ["localhost", "127.0.0.1", "[::1]", "0.0.0.0", "[::]"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// The entries that are ringport's own.
    pub ringport: Option<String>,
    /// The target for real gRPC, such as `host:port` or `unix:path`.
    pub grpc: Option<String>,
    may_have_companion: bool,
}

impl Address {
    pub fn parse(text: &str) -> Result<Self> {
        let invalid =
            |cause: &str| Error::new(Code::Invalid, format!("the address `{text}` {cause}"));
        let entries: Vec<_> = text.split(',').map(str::trim).collect();
        let own = entries.iter().take_while(|entry| is_ringport_entry(entry)).count();
        let (own, rest) = entries.split_at(own);
        let ringport = (!own.is_empty()).then(|| own.join(","));
        ringport.as_deref().map(ringport_wire::address::parse).transpose()?;
        let Some((first, others)) = rest.split_first() else {
            return Ok(Self { ringport, grpc: None, may_have_companion: false });
        };
        // Only these targets of gRPC's have commas.
        if !others.is_empty() && !first.starts_with("ipv4:") && !first.starts_with("ipv6:") {
            return Err(invalid("may have one gRPC target, at its end"));
        } else if first.starts_with("https://") || first.starts_with("grpcs://") {
            return Err(invalid("asks for gRPC with TLS, which needs credentials; see `fallback`"));
        }
        let named = first.strip_prefix("grpc://");
        let target = match named.or_else(|| first.strip_prefix("http://")) {
            Some(place) if split_port(place.trim_end_matches('/')).is_none() => {
                return Err(invalid("needs a host and a port for gRPC"));
            }
            Some(place) => place.trim_end_matches('/').to_owned(),
            None => rest.join(","),
        };
        let may_have_companion = ringport.is_none() && named.is_none();
        Ok(Self { ringport, grpc: Some(target), may_have_companion })
    }

    /// Whether ringport's entries, if there are any, are the companion of the gRPC target.
    pub fn may_have_companion(&self) -> bool {
        self.may_have_companion
    }

    /// The entries for ringport: the address's own, or else the companion. A server gives the `port`
    /// that it has bound.
    pub fn entries(&self, port: Option<u16>) -> Option<String> {
        let Some(target) = self.grpc.as_deref().filter(|_| self.may_have_companion) else {
            return self.ringport.clone();
        };
        if let Some(path) = self.unix_path() {
            return companion_of_socket(path);
        }
        let (host, own_port) = split_port(target.strip_prefix("dns:///").unwrap_or(target))?;
        // The same port in another network namespace is another server.
        let network =
            LOCAL_HOSTS.contains(&host).then(|| Path::new("/proc/self/ns/net").metadata());
        Some(format!("grpc-{}-{}", network?.ok()?.ino(), port.unwrap_or(own_port)))
    }

    /// The path in a target of the form `unix:path` or `unix:///path`.
    pub fn unix_path(&self) -> Option<&Path> {
        let path = self.grpc.as_deref()?.strip_prefix("unix:")?;
        Some(Path::new(path.strip_prefix("//").unwrap_or(path)))
    }
}

fn is_ringport_entry(entry: &str) -> bool {
    !entry.contains(':') || ["/", ".", "tcp://", "tls://"].iter().any(|it| entry.starts_with(it))
}

fn split_port(place: &str) -> Option<(&str, u16)> {
    let (host, port) = place.rsplit_once(':')?;
    Some((host, port.parse().ok()?))
}

/// This is a name in the user's own runtime folder, and not a socket beside gRPC's, where another
/// user might be able to put one.
fn companion_of_socket(path: &Path) -> Option<String> {
    let folder = std::path::absolute(path).ok()?.parent()?.metadata().ok()?;
    let fnv_1a = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    let name = path.file_name()?.as_bytes().iter().fold(0xcbf2_9ce4_8422_2325, fnv_1a);
    Some(format!("grpc-{}-{}-{name:016x}", folder.dev(), folder.ino()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(text: &str) -> (Option<String>, Option<String>) {
        let address = Address::parse(text).unwrap();
        (address.entries(None), address.grpc)
    }

    #[test]
    fn every_name_for_a_local_port_has_the_same_companion() {
        let companion = Address::parse("[::]:0").unwrap().entries(Some(50051));
        assert!(companion.as_ref().unwrap().ends_with("-50051"));
        for target in ["localhost:50051", "http://[::1]:50051/", "dns:///127.0.0.1:50051"] {
            assert_eq!(split(target).0, companion, "{target}");
        }
        assert_eq!(split("unix:///tmp/a").0, split("unix:/tmp/../tmp/a").0);
        assert_ne!(split("unix:/tmp/a").0, split("unix:/tmp/b").0);
    }

    #[test]
    fn other_targets_are_only_what_they_say() {
        let some = |text: &str| Some(text.to_owned());
        assert_eq!(split("db, ./a:b,grpc://[::1]:7"), (some("db,./a:b"), some("[::1]:7")));
        assert_eq!(split("db,localhost:7"), (some("db"), some("localhost:7")));
        assert_eq!(split("grpc://localhost:7"), (None, some("localhost:7")));
        assert_eq!(split("127.0.0.2:7"), (None, some("127.0.0.2:7")));
        assert_eq!(split("ipv4:127.0.0.1:7,127.0.0.1:8").1, some("ipv4:127.0.0.1:7,127.0.0.1:8"));
        for wrong in ["", "grpc://host", "grpc://host:7,db", "https://host:7", "tcp://host"] {
            assert_eq!(Address::parse(wrong).unwrap_err().code(), Code::Invalid, "{wrong}");
        }
    }
}
