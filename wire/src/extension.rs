//! The extensions that belong to the protocol itself, and not to a [hook](crate::hook).

use crate::handshake::Extension;

/// Both sides take several records in one: see [`batch`](crate::batch).
pub const BATCHES: &str = "ringport.batches";
/// The server tells its `session_memory`, and when it has [freed](crate::frame::FREED) a request
/// early, so that a client can keep within the limits.
pub const MEMORY: &str = "ringport.memory";
/// The server takes a cancel with the flag [`ABANDONED`](crate::frame::ABANDONED).
pub const ABANDON: &str = "ringport.abandon";

/// Which of them one side names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extensions {
    /// [`BATCHES`].
    pub batches: bool,
    /// [`MEMORY`], and its bytes. A client says 0.
    pub memory: Option<u64>,
    /// [`ABANDON`].
    pub abandon: bool,
}

impl Extensions {
    /// Every one that this release knows.
    pub const ALL: Self = Self { batches: true, memory: Some(0), abandon: true };

    /// Takes them out of a peer's `list`, and leaves those that are for a hook.
    pub fn take_from(list: &mut Vec<Extension>) -> Self {
        let mut take = |name: &str| list.extract_if(.., |extension| extension.name == name).last();
        let bytes = |memory: Extension| memory.parameters.first_chunk().copied();
        Self {
            batches: take(BATCHES).is_some(),
            memory: take(MEMORY).and_then(bytes).map(u64::from_le_bytes),
            abandon: take(ABANDON).is_some(),
        }
    }

    /// Those that can be in force beside a transform, which must see each record by itself.
    pub fn beside_transform(self, has_transform: bool) -> Self {
        Self { batches: self.batches && !has_transform, ..self }
    }

    /// Adds them to a `list` for the peer.
    pub fn add_to(self, list: &mut Vec<Extension>) {
        let named = |name: &str, parameters| Extension { name: name.into(), parameters };
        list.extend(self.batches.then(|| named(BATCHES, Vec::new())));
        list.extend(self.memory.map(|bytes| named(MEMORY, bytes.to_le_bytes().into())));
        list.extend(self.abandon.then(|| named(ABANDON, Vec::new())));
    }
}
