//! Which clients a server admits, and which of them are admins.

use std::fmt;
use std::net::SocketAddr;

use ringport_ipc::socket::Credentials;
use ringport_wire::extension::Extensions;
use ringport_wire::handshake::{self, Hello};
use ringport_wire::link::LinkKind;
use ringport_wire::{Code, Error, Result, Token};

/// Who is at the other end of a session.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Peer {
    /// A process on this machine, as the kernel saw it when it connected.
    #[non_exhaustive]
    Local {
        /// Its effective user.
        uid: u32,
        /// Its effective group.
        gid: u32,
        /// Its id, or 0 if it is in another pid namespace. Ids are reused: this is for logs.
        pid: u32,
    },
    /// The other end of a TCP connection.
    #[non_exhaustive]
    Network {
        /// Its address.
        address: SocketAddr,
        /// The certificate that it showed, in DER, if the server asks clients for one.
        certificate: Option<Vec<u8>>,
    },
}

/// A client that has been let in.
#[derive(Debug)]
pub(crate) struct Identity {
    pub(crate) label: String,
    pub(crate) peer: Peer,
    pub(crate) link: LinkKind,
    pub(crate) is_admin: bool,
    /// The client asked to connect as an admin, and so may take a reserved session.
    pub(crate) may_use_reserve: bool,
    /// The names of the stages that the client and the server have agreed on.
    pub(crate) stages: Vec<String>,
    /// The protocol's own extensions that are in force.
    pub(crate) extensions: Extensions,
}

/// A server's rules for admitting clients.
#[derive(Debug)]
pub(crate) struct Access {
    /// The server's own user. It is `None` if the kernel also shows users from outside the server's
    /// user namespace under that uid, so that it proves nothing.
    pub(crate) own_uid: Option<u32>,
    pub(crate) uids: Vec<u32>,
    pub(crate) groups: Vec<u32>,
    pub(crate) token: Option<Token>,
    pub(crate) admin_token: Option<Token>,
    pub(crate) no_auth: bool,
}

impl Access {
    /// Checks a local client, before anything that it sends is read.
    pub(crate) fn check_user(&self, Credentials { uid, groups, pid }: Credentials) -> Result<Peer> {
        let in_group = groups.iter().any(|group| self.groups.contains(group));
        if Some(uid) == self.own_uid || self.uids.contains(&uid) || in_group {
            return Ok(Peer::Local { uid, gid: groups[0], pid });
        }
        let advice = match self.own_uid {
            Some(own) => format!("run as uid {own} or have it allowed"),
            None => "have it allowed, or give the server a uid that its user namespace does not \
                     also show for unmapped users"
                .into(),
        };
        Err(denied(format!("uid {uid} may not use this server; {advice}")))
    }

    pub(crate) fn check_hello(&self, hello: Hello, peer: Peer, link: LinkKind) -> Result<Identity> {
        let Hello { label, token, admin, .. } = hello;
        handshake::check_label(&label)?;
        let shows = |secret: &Option<Token>| token.is_some() && token == *secret;
        let (has_token, mut is_admin) = (shows(&self.token), shows(&self.admin_token));
        match peer {
            Peer::Local { uid, .. } => is_admin |= Some(uid) == self.own_uid,
            Peer::Network { .. } if has_token || is_admin || self.no_auth => {}
            Peer::Network { .. } if token.is_some() => {
                return Err(denied("the token is wrong; use the one that the server was given"));
            }
            Peer::Network { .. } => {
                return Err(denied(format!("the server needs a token; set {}", Token::VARIABLE)));
            }
        }
        if admin && !is_admin {
            return Err(not_admin());
        }
        let (stages, extensions) = Default::default();
        Ok(Identity { label, peer, link, is_admin, may_use_reserve: admin, stages, extensions })
    }
}

pub(crate) fn not_admin() -> Error {
    denied("this needs an admin: the server's own user over shared memory, or the admin token")
}

fn denied(cause: impl Into<String>) -> Error {
    Error::new(Code::Denied, cause.into())
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local { uid, pid, .. } => write!(f, "uid={uid} pid={pid}"),
            Self::Network { address, .. } => address.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_uid_that_strangers_share_needs_to_be_allowed_and_is_no_admin() {
        let nobody = || Credentials { uid: 65_534, groups: vec![65_534], pid: 0 };
        let (uids, groups, token, admin_token) = Default::default();
        let mut access = Access { own_uid: None, uids, groups, token, admin_token, no_auth: false };
        assert_eq!(access.check_user(nobody()).unwrap_err().code(), Code::Denied);

        access.uids.push(65_534);
        let peer = access.check_user(nobody()).unwrap();
        let identity = access.check_hello(Hello::default(), peer, LinkKind::SharedMemory).unwrap();
        assert!(!identity.is_admin);
    }
}
