//! What each frame from the server does.

use std::sync::Arc;

use ringport_common::sync::Wakeups;
use ringport_ipc::blob::BlobReceiver;
use ringport_ipc::lane::LaneReader;
use ringport_ipc::wait::Waiter;
use ringport_wire::batch::Received;
use ringport_wire::extension::Extensions;
use ringport_wire::frame::{ABORTED, FREED, HEADERS, Header, Kind, NOT_RUN, Notice, TRAILERS};
use ringport_wire::inbox::Inbox;
use ringport_wire::limits::Terms;
use ringport_wire::link::Receiver;
use ringport_wire::{Bytes, Code, Error, Metadata, Result};

use super::table::{End, Record, Slot, Table};
use crate::Reply;

/// The receiving half of the link. One thread at a time has it.
#[derive(Debug)]
pub(crate) struct Reader {
    pub(super) inbox: Inbox,
    pub(super) waiter: Waiter,
    blobs: BlobReceiver,
    window: u32,
    extensions: Extensions,
}

impl Reader {
    pub(super) fn new(
        link: Box<dyn Receiver>,
        waiter: Waiter,
        terms: Terms,
        extensions: Extensions,
    ) -> Self {
        let (inbox, blobs) =
            (Inbox::new(link, terms.max_message), BlobReceiver::per_message(terms));
        Self { inbox, waiter, blobs, window: terms.stream_window, extensions }
    }

    #[inline]
    pub(super) fn has_no_blobs(&self) -> bool {
        self.blobs.is_empty()
    }

    #[inline]
    pub(super) fn deliver(
        &mut self,
        header: Header,
        body: Bytes,
        table: &mut Table,
        wakeups: &mut Wakeups,
    ) -> Result<()> {
        match header.kind {
            Kind::Reply => {
                self.blobs.check_id(header.id)?;
                let answer = self.blobs.take().map(|blobs| Reply { body, blobs, metadata: None });
                table.deliver(header.id, wakeups, |slot| slot.set_answer(answer))
            }
            Kind::Record => {
                let record = Record::Copied(Received::new(header, body, self.extensions.batches)?);
                table.deliver(header.id, wakeups, |slot| {
                    if let Some(stream) = slot.open_stream() {
                        stream.records.push_back(record);
                    }
                })
            }
            Kind::Metadata if self.extensions.metadata.is_some() => {
                deliver_metadata(header, body, table, wakeups)
            }
            _ => self.deliver_other(header, &body, table, wakeups),
        }
    }

    #[inline(never)]
    fn deliver_other(
        &mut self,
        header: Header,
        body: &[u8],
        table: &mut Table,
        wakeups: &mut Wakeups,
    ) -> Result<()> {
        let Header { id, code, value, .. } = header;
        match header.kind {
            Kind::Error => {
                let was_refused = self.extensions.refusals && header.flags & NOT_RUN != 0;
                let error = Error::from_wire(code, body).with_may_have_run(!was_refused);
                table.deliver(id, wakeups, |slot| slot.set_answer(Err(error)))
            }
            Kind::Notice if self.extensions.notices => {
                // A notice comes with a wake-up byte that this side did not ask for, so the socket
                // has to be read.
                self.inbox.link().disarm(true);
                if let Some(notice) = Notice::ALL.into_iter().find(|&notice| notice as u16 == code)
                {
                    table.note(notice, wakeups);
                }
                Ok(())
            }
            Kind::Lane => {
                let memory = self.inbox.link().take_descriptor();
                match memory.and_then(|memory| LaneReader::open(memory, self.window)) {
                    Ok(lane) => table.deliver(id, wakeups, |slot| {
                        if let Some(stream) = slot.open_stream() {
                            stream.lane.get_or_insert(Arc::new(lane));
                        }
                    }),
                    Err(cause) if cause.code() == Code::System => {
                        table.deliver(id, wakeups, |slot| {
                            if slot.open_stream().is_some() {
                                (slot.is_completed, slot.failure) = (true, Some(cause));
                            }
                        })
                    }
                    Err(violation) => Err(violation),
                }
            }
            Kind::Placed => table.deliver(id, wakeups, |slot| place(slot, value, body))?,
            Kind::End => table.deliver(id, wakeups, |slot| {
                if let Some(stream) = slot.open_stream() {
                    stream.end =
                        Some(if header.flags & ABORTED == 0 { End::Whole } else { End::Aborted });
                }
            }),
            Kind::Credit if header.flags & FREED != 0 && self.extensions.memory.is_some() => {
                table.release_load(id, wakeups)
            }
            Kind::Credit => table.deliver(id, wakeups, |slot| {
                slot.is_admitted = true;
                slot.upload.as_mut().map_or(Ok(()), |window| window.refund(value))
            })?,
            Kind::Complete => table.deliver(id, wakeups, |slot| slot.upload = None),
            Kind::Blob | Kind::BlobData => self.blobs.accept(header, body, self.inbox.link()),
            Kind::Closed if code == 0 => {
                table.finish(Error::session_closed().not_run(), &[], wakeups);
                Ok(())
            }
            Kind::Closed => {
                let cause = Error::from_wire(code, body).context("the server ended the session");
                table.finish(cause.clone(), &[], wakeups);
                Err(cause)
            }
            kind => Err(Error::protocol(format_args!("a server sent {kind:?}"))),
        }
    }
}

#[inline(never)]
fn deliver_metadata(
    header: Header,
    body: Bytes,
    table: &mut Table,
    wakeups: &mut Wakeups,
) -> Result<()> {
    let metadata = Metadata::from_wire(body)?;
    table.deliver(header.id, wakeups, |slot| match header.code {
        HEADERS => slot.metadata.get_or_insert_default().headers = Some(metadata),
        TRAILERS => slot.metadata.get_or_insert_default().trailers = metadata,
        _ => {}
    })
}

fn place(slot: &mut Slot, offset: u32, len: &[u8]) -> Result<()> {
    let Some(stream) = slot.open_stream() else { return Ok(()) };
    let (offset, len) = (offset as usize, len.try_into().map(u32::from_le_bytes));
    let range = len.ok().map(|len| offset..offset + len as usize);
    let is_inside = |range: &_| stream.lane.as_ref().is_some_and(|lane| lane.contains(range));
    let range =
        range.filter(is_inside).ok_or_else(|| Error::protocol("a record outside its lane"))?;
    stream.records.push_back(Record::Placed(range));
    Ok(())
}
