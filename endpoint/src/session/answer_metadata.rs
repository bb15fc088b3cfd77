//! The headers and trailers of an answer, on their way out.

use ringport_wire::frame::{FOLLOWED, HEADERS, Header, Kind, RequestId, TRAILERS};
use ringport_wire::outbox::Outgoing;
use ringport_wire::{Metadata, Result};

use super::Core;

#[derive(Debug, Default)]
pub(crate) struct UnsentMetadata {
    pub(crate) headers: Metadata,
    pub(crate) trailers: Metadata,
    pub(crate) has_sent_headers: bool,
}

impl UnsentMetadata {
    pub(super) fn bytes(&self) -> usize {
        self.headers.as_wire().len() + self.trailers.as_wire().len()
    }

    /// Sends what there is. The answer must follow at once.
    #[inline(never)]
    pub(super) fn send(&self, session: &Core, outgoing: &mut Outgoing<'_>, id: RequestId) {
        for (code, metadata) in [(HEADERS, &self.headers), (TRAILERS, &self.trailers)] {
            if !metadata.is_empty() && session.identity.extensions.metadata.is_some() {
                let header = Header { code, flags: FOLLOWED, ..Header::new(Kind::Metadata, id) };
                outgoing.send(header, metadata.as_wire());
            }
        }
    }

    /// Sends the headers ahead of the answer, unless they have been sent. If the session has no
    /// memory for them, they stay for the answer.
    pub(crate) fn send_headers(&mut self, session: &Core, id: RequestId) -> Result<()> {
        if !self.has_sent_headers && session.identity.extensions.metadata.is_some() {
            let (mut outgoing, payload) = (session.outbox.lock(), self.headers.as_wire());
            if !session.outbox.has_room(None) {
                session.budget.check(payload.len() + session.outbox.backlog_bytes())?;
            }
            outgoing.send(Header { code: HEADERS, ..Header::new(Kind::Metadata, id) }, payload);
        }
        (self.headers, self.has_sent_headers) = (Metadata::default(), true);
        Ok(())
    }
}
