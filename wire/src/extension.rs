//! The extensions that belong to the protocol itself, and not to a [hook](crate::hook).

use crate::handshake::Extension;

/// Both sides take several records in one: see [`batch`](crate::batch).
pub const BATCHES: &str = "ringport.batches";

/// Which of them one side names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extensions {
    /// [`BATCHES`].
    pub batches: bool,
}

impl Extensions {
    /// Every one that this release knows.
    pub const ALL: Self = Self { batches: true };

    /// Takes them out of a peer's `list`, and leaves those that are for a hook.
    pub fn take_from(list: &mut Vec<Extension>) -> Self {
        Self { batches: list.extract_if(.., |extension| extension.name == BATCHES).count() > 0 }
    }

    /// Those that can be in force beside a transform, which must see each record by itself.
    pub fn beside_transform(self, has_transform: bool) -> Self {
        Self { batches: self.batches && !has_transform }
    }

    /// Adds them to a `list` for the peer.
    pub fn add_to(self, list: &mut Vec<Extension>) {
        list.extend(
            self.batches.then(|| Extension { name: BATCHES.into(), parameters: Vec::new() }),
        );
    }
}
