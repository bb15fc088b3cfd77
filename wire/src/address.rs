//! Addresses: comma-separated lists of places where a server may listen.

use std::fmt;
use std::path::PathBuf;

use crate::limits::MAX_ADDRESS_ENTRIES;
use crate::link::LinkKind;
use crate::{Code, Error, Result};

/// Bytes in a name. Its lock file's name is a little longer and must fit in a folder too.
const MAX_SOCKET_NAME: usize = 80;

/// One entry of an address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    /// A socket of this name in the runtime folder.
    Name(String),
    /// A socket at this path.
    Path(PathBuf),
    /// `tcp://host:port`.
    Tcp(HostPort),
    /// `tls://host:port`.
    Tls(HostPort),
}

/// A host, by name or by number, and a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPort {
    /// The host, without the brackets of an IPv6 address.
    pub host: String,
    /// The port. A server takes 0 to mean any free one.
    pub port: u16,
}

/// Splits an address into its entries, in the order in which a client tries them.
pub fn parse(address: &str) -> Result<Vec<Entry>> {
    let invalid = |why| Error::new(Code::Invalid, format!("invalid address `{address}`: {why}"));
    if address.split(',').count() > MAX_ADDRESS_ENTRIES {
        return Err(invalid(format!("it has more than {MAX_ADDRESS_ENTRIES} entries")));
    }
    address.split(',').map(|entry| Entry::parse(entry.trim()).map_err(invalid)).collect()
}

impl Entry {
    /// The kind of link that this entry gives.
    pub fn link(&self) -> LinkKind {
        match self {
            Self::Name(_) | Self::Path(_) => LinkKind::SharedMemory,
            Self::Tcp(_) => LinkKind::Tcp,
            Self::Tls(_) => LinkKind::Tls,
        }
    }

    fn parse(text: &str) -> Result<Self, String> {
        let in_name = |c: char| c.is_alphanumeric() || matches!(c, '-' | '_' | '.');
        match text.split_once("://") {
            Some(("tcp", rest)) => HostPort::parse(rest).map(Self::Tcp),
            Some(("tls", rest)) => HostPort::parse(rest).map(Self::Tls),
            Some((scheme, _)) => Err(format!("`{scheme}://` is neither tcp:// nor tls://")),
            None if text.is_empty() => Err("an entry is empty".into()),
            None if text.contains('\0') => Err("an entry holds a NUL byte".into()),
            None if text.contains('/') => Ok(Self::Path(text.into())),
            None if text.contains(':') => Err(format!("for TCP, write tcp://{text}")),
            None if text.len() > MAX_SOCKET_NAME => {
                Err(format!("a name has at most {MAX_SOCKET_NAME} bytes"))
            }
            None if text.starts_with('.') || !text.chars().all(in_name) => {
                Err("a name has letters, digits, `-`, `_` and `.`, and no leading dot".into())
            }
            None => Ok(Self::Name(text.into())),
        }
    }
}

impl HostPort {
    fn parse(text: &str) -> Result<Self, String> {
        let (host, port) = text.rsplit_once(':').ok_or("the port is missing; write host:port")?;
        let port = port.parse().map_err(|_| format!("`{port}` is not a port from 0 to 65535"))?;
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(bracketed) => bracketed,
            None if host.contains(':') => return Err("write an IPv6 host as [::1]".into()),
            None => host,
        };
        if host.is_empty() {
            return Err("the host is missing; write 127.0.0.1 for this machine".into());
        }
        Ok(Self { host: host.into(), port })
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => f.write_str(name),
            Self::Path(path) => path.display().fmt(f),
            Self::Tcp(place) => write!(f, "tcp://{place}"),
            Self::Tls(place) => write!(f, "tls://{place}"),
        }
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_keep_their_order_and_print_as_written() {
        let entries = parse("db, ./run/db,tcp://127.0.0.1:7400,tls://[::1]:1").unwrap();
        let printed: Vec<_> = entries.iter().map(Entry::to_string).collect();
        assert_eq!(printed, ["db", "./run/db", "tcp://127.0.0.1:7400", "tls://[::1]:1"]);
        assert_eq!(entries[3], Entry::Tls(HostPort { host: "::1".into(), port: 1 }));
    }

    #[test]
    fn a_mistake_is_named_with_its_cure() {
        for (address, expected) in [
            ("", "empty"),
            ("db,", "empty"),
            ("localhost:7400", "write tcp://localhost:7400"),
            ("http://x:1", "neither"),
            ("tcp://x", "port is missing"),
            ("tcp://x:70000", "not a port"),
            ("tcp://:1", "host is missing"),
            ("tcp://::1:1", "[::1]"),
            ("..", "leading dot"),
            ("a b", "letters"),
            (&"a".repeat(81), "at most 80"),
            (&["a"; 33].join(","), "more than 32"),
        ] {
            let error = parse(address).unwrap_err();
            assert!(error.message().contains(expected), "{address}: {error}");
        }
    }
}
