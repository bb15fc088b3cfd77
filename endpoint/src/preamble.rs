//! The frames that come before a request: its deadline and its metadata.

use std::time::{Duration, Instant};

use ringport_wire::frame::{ABSOLUTE, Header, Kind, RequestId};
use ringport_wire::{Bytes, Error, Metadata, Result, clock};

use crate::session::Core;

/// What has arrived for the request `id`, which has to be the next one.
#[derive(Debug, Default)]
pub(crate) struct Preamble {
    pub(crate) id: RequestId,
    pub(crate) deadline: Option<Instant>,
    pub(crate) metadata: Metadata,
}

impl Preamble {
    /// Takes a Deadline or a Metadata frame. A second one of a kind replaces the first.
    pub(crate) fn accept(&mut self, session: &Core, header: Header, payload: Bytes) -> Result<()> {
        self.check_id(header.id)?;
        if header.kind == Kind::Metadata {
            return Metadata::from_wire(payload).map(|metadata| self.metadata = metadata);
        }
        let nanoseconds = <[u8; 8]>::try_from(&*payload).map(u64::from_le_bytes);
        let nanoseconds = nanoseconds.map_err(|_| Error::protocol("a deadline is not 8 bytes"))?;
        self.deadline = match header.flags & ABSOLUTE {
            0 => clock::now().checked_add(Duration::from_nanos(nanoseconds)),
            _ => session.clock.to_instant(nanoseconds),
        };
        Ok(())
    }

    pub(crate) fn check_id(&self, id: RequestId) -> Result<()> {
        let misplaced = || Error::protocol("a deadline or metadata with another request's id");
        (self.id == id).then_some(()).ok_or_else(misplaced)
    }
}
