//! The extensions that belong to the protocol itself, and not to a [hook](crate::hook).

use serde::{Deserialize, Serialize};

use crate::codec;
use crate::handshake::Extension;
use crate::limits::MAX_MEMBERS;

/// Both sides take several records in one: see [`batch`](crate::batch).
pub const BATCHES: &str = "ringport.batches";
/// The server tells its `session_memory`, and when it has [freed](crate::frame::FREED) a request
/// early, so that a client can keep within the limits.
pub const MEMORY: &str = "ringport.memory";
/// The server takes a cancel with the flag [`ABANDONED`](crate::frame::ABANDONED).
pub const ABANDON: &str = "ringport.abandon";
/// The server shows which requests have not run: by the flag [`NOT_RUN`](crate::frame::NOT_RUN), and
/// by its ring's cursor.
pub const REFUSALS: &str = "ringport.refusals";
/// The server sends [notices](crate::frame::Notice), and a credit of 0 when it admits an upload.
pub const NOTICES: &str = "ringport.notices";
/// The server says which [`Member`] it is.
pub const MEMBERS: &str = "ringport.members";
/// Requests may have metadata and deadlines, and answers headers and trailers. The server tells its
/// `CLOCK_MONOTONIC`, by which a client sees whether it has the same clock.
pub const METADATA: &str = "ringport.metadata";

/// A server, and those that share its address.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// A random number, which is the same on all of this server's entries.
    pub id: u64,
    /// Its process, in its own pid namespace.
    pub pid: u32,
    /// The live members of the entry that the client came by. It is empty unless that is shared.
    pub roster: Vec<u64>,
}

impl Member {
    /// Finds the member in a server's `list` of extensions.
    pub fn find(list: &[Extension]) -> Option<Self> {
        let extension = list.iter().find(|extension| extension.name == MEMBERS)?;
        let (member, _) = codec::decode_prefix::<Self>(&extension.parameters).ok()?;
        (member.roster.len() <= MAX_MEMBERS).then_some(member)
    }

    /// The extension by which a server says that it is this member.
    pub fn to_extension(&self) -> Extension {
        Extension { name: MEMBERS.into(), parameters: codec::encode(self).unwrap_or_default() }
    }
}

/// Which of the protocol's own extensions one side offers or accepts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extensions {
    /// [`BATCHES`].
    pub batches: bool,
    /// [`MEMORY`], and its bytes. A client says 0.
    pub memory: Option<u64>,
    /// [`ABANDON`].
    pub abandon: bool,
    /// [`REFUSALS`].
    pub refusals: bool,
    /// [`NOTICES`].
    pub notices: bool,
    /// [`MEMBERS`].
    pub members: bool,
    /// [`METADATA`], and the server's clock in nanoseconds. A client says 0.
    pub metadata: Option<u64>,
}

impl Extensions {
    /// Every one that this release knows.
    pub const ALL: Self = Self {
        batches: true,
        memory: Some(0),
        abandon: true,
        refusals: true,
        notices: true,
        members: true,
        metadata: Some(0),
    };

    /// Takes the protocol's own extensions out of a peer's `list`, and leaves those that are for a
    /// hook.
    pub fn take_from(list: &mut Vec<Extension>) -> Self {
        let mut take = |name: &str| list.extract_if(.., |extension| extension.name == name).last();
        let number = |it: Extension| it.parameters.first_chunk().copied().map(u64::from_le_bytes);
        Self {
            batches: take(BATCHES).is_some(),
            memory: take(MEMORY).and_then(number),
            abandon: take(ABANDON).is_some(),
            refusals: take(REFUSALS).is_some(),
            notices: take(NOTICES).is_some(),
            members: take(MEMBERS).is_some(),
            metadata: take(METADATA).and_then(number),
        }
    }

    /// Those that can be in force beside a transform, which must see each record by itself.
    pub fn beside_transform(self, has_transform: bool) -> Self {
        Self { batches: self.batches && !has_transform, ..self }
    }

    /// Adds these extensions to a `list` for the peer.
    pub fn add_to(self, list: &mut Vec<Extension>) {
        let named = |name: &str, parameters| Extension { name: name.into(), parameters };
        list.extend(self.batches.then(|| named(BATCHES, Vec::new())));
        list.extend(self.memory.map(|bytes| named(MEMORY, bytes.to_le_bytes().into())));
        let plain = [
            (self.abandon, ABANDON),
            (self.refusals, REFUSALS),
            (self.notices, NOTICES),
            (self.members, MEMBERS),
        ];
        list.extend(
            plain.iter().filter(|(is_on, _)| *is_on).map(|(_, name)| named(name, Vec::new())),
        );
        list.extend(self.metadata.map(|clock| named(METADATA, clock.to_le_bytes().into())));
    }
}
