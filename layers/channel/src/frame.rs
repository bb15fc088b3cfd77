//! The frames of channels. Each is one record of the request that carries them.
//!
//! ```text
//! 0      1         9
//! | kind | channel |  then what the kind adds
//! ```

use ringport_wire::{Error, Result};

/// Names a channel for as long as its request lasts. The first is 0; after that the client takes
/// the odd numbers and the server the even ones, in order.
pub(super) type Id = u64;

pub(super) const FIRST: Id = 0;
pub(super) const VERSION: u64 = 1;
/// The most bytes that a frame adds to an item.
pub(super) const OVERHEAD: usize = 17;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Frame<'a> {
    /// Each side's first frame: the newest version that it speaks.
    Hello { version: u64 },
    /// An item, which may bring the far end of a new channel.
    Item { id: Id, opens: Option<Id>, body: &'a [u8] },
    /// The consumer has taken items that cost this much of the window.
    Credit { id: Id, amount: u32 },
    /// The sender has no handle left, but its callback still takes items.
    LastMessage { id: Id },
    /// The sender has forgotten the channel.
    Close { id: Id, error: Option<Error> },
}

impl<'a> Frame<'a> {
    /// Replaces the contents of `record`.
    pub(super) fn encode(&self, record: &mut Vec<u8>) {
        record.clear();
        let mut put = |kind: u8, id: Id, fields: &[u8], rest: &[u8]| {
            record.reserve(OVERHEAD + rest.len());
            [&[kind][..], &id.to_le_bytes(), fields, rest]
                .iter()
                .for_each(|part| record.extend_from_slice(part));
        };
        match self {
            Self::Hello { version } => put(1, *version, &[], &[]),
            Self::Item { id, opens: None, body } => put(2, *id, &[], body),
            Self::Item { id, opens: Some(new), body } => put(3, *id, &new.to_le_bytes(), body),
            Self::Credit { id, amount } => put(4, *id, &amount.to_le_bytes(), &[]),
            Self::LastMessage { id } => put(5, *id, &[], &[]),
            Self::Close { id, error: None } => put(6, *id, &[0, 0], &[]),
            Self::Close { id, error: Some(error) } => {
                put(6, *id, &error.code().number().to_le_bytes(), error.message().as_bytes());
            }
        }
    }

    pub(super) fn decode(record: &'a [u8]) -> Result<Self> {
        Self::parse(record).ok_or_else(|| Error::protocol("a record is not a frame of a channel"))
    }

    fn parse(record: &'a [u8]) -> Option<Self> {
        let (kind, rest) = record.split_first()?;
        let (id, rest) =
            rest.split_first_chunk().map(|(id, rest)| (Id::from_le_bytes(*id), rest))?;
        Some(match kind {
            1 => Self::Hello { version: id },
            2 => Self::Item { id, opens: None, body: rest },
            3 => {
                let (new, body) = rest.split_first_chunk()?;
                Self::Item { id, opens: Some(Id::from_le_bytes(*new)), body }
            }
            4 => Self::Credit { id, amount: u32::from_le_bytes(*rest.first_chunk()?) },
            5 => Self::LastMessage { id },
            6 => {
                let (code, message) = rest.split_first_chunk()?;
                let code = u16::from_le_bytes(*code);
                Self::Close { id, error: (code != 0).then(|| Error::from_wire(code, message)) }
            }
            _ => return None,
        })
    }
}
