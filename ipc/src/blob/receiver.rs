//! Receiving blobs, by descriptor or by their bytes, within a session's limits.

use std::fs::File;
use std::io::Write;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use ringport_common::sync::lock;
use ringport_wire::frame::{DESCRIPTOR, Header, Kind, RequestId};
use ringport_wire::limits::{SMALL_BLOB, Terms};
use ringport_wire::link::Receiver;
use ringport_wire::{Code, Error, Result};

use super::{AlignedBytes, Blob, Memory, cannot_allocate, create};

/// Collects the blobs that come before a request or a reply.
///
/// A blob that cannot be had, because of a limit or a missing seal, fails its message and leaves
/// the session usable.
#[derive(Debug)]
pub struct BlobReceiver {
    quota: Arc<Quota>,
    /// The quota lasts as long as the blobs do, and not only for one message.
    is_held_to_quota: bool,
    room_timeout: Duration,
    /// A wait for room has timed out, and no large blob has fitted since. Another wait would not
    /// help.
    has_wait_timed_out: bool,
    /// The request that the blobs so far belong to.
    id: Option<RequestId>,
    blobs: Vec<Blob>,
    refusal: Option<Error>,
    /// Bytes still to come of the blob that is being streamed.
    missing: u64,
    /// The blob that is being streamed, unless it has been refused.
    partial: Option<(PartialBlob, QuotaShare)>,
}

#[derive(Debug)]
enum PartialBlob {
    Small(AlignedBytes),
    Large(File),
}

/// The limits on blobs, and how much of them is in use.
#[derive(Debug)]
struct Quota {
    terms: Terms,
    used: Mutex<Used>,
    freed: Condvar,
}

#[derive(Debug, Default)]
struct Used {
    /// Blobs that are not small.
    count: u32,
    bytes: u64,
    is_awaited: bool,
}

/// One blob's share of a [`Quota`], returned on drop.
#[derive(Debug)]
pub(super) struct QuotaShare {
    quota: Arc<Quota>,
    len: u64,
}

impl BlobReceiver {
    /// For a server, where the limits bind all of a session's blobs that are still alive.
    pub fn per_session(terms: Terms) -> Self {
        let (room_timeout, has_wait_timed_out, id, blobs, refusal, missing, partial) =
            Default::default();
        let quota = Quota::new(terms);
        Self {
            quota,
            is_held_to_quota: true,
            room_timeout,
            has_wait_timed_out,
            id,
            blobs,
            refusal,
            missing,
            partial,
        }
    }

    /// For a client, where the limits bind each message by itself.
    pub fn per_message(terms: Terms) -> Self {
        Self { is_held_to_quota: false, ..Self::per_session(terms) }
    }

    /// How long a blob waits for others to be freed before it is refused. By default it does not.
    pub fn set_room_timeout(&mut self, room_timeout: Duration) {
        self.room_timeout = room_timeout;
    }

    /// Takes a frame of the kind [`Kind::Blob`] or [`Kind::BlobData`].
    pub fn accept(
        &mut self,
        header: Header,
        payload: &[u8],
        link: &mut dyn Receiver,
    ) -> Result<()> {
        self.check_id(header.id)?;
        self.id = Some(header.id);
        let outcome = if header.kind == Kind::BlobData {
            let missing = self.missing.checked_sub(payload.len() as u64);
            self.missing = missing.ok_or_else(|| Error::protocol("bytes beyond a blob's end"))?;
            self.fill(payload)
        } else {
            let size = payload.try_into().ok().filter(|_| self.missing == 0);
            let len = u64::from_le_bytes(size.ok_or_else(|| Error::protocol("a misplaced blob"))?);
            if header.flags & DESCRIPTOR == 0 {
                self.missing = len;
                self.start(len)
            } else {
                match link.take_descriptor() {
                    Err(cause) if cause.code() != Code::System => return Err(cause),
                    descriptor => descriptor.and_then(|memory| self.open(memory.into(), len)),
                }
            }
        };
        if let Err(refusal) = outcome {
            self.refusal.get_or_insert(refusal);
            self.partial = None;
            self.blobs.clear();
        }
        Ok(())
    }

    /// Whether nothing has come since the last message.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.id.is_none()
    }

    /// It is a violation if the blobs that have come are not those of the message `id`.
    #[inline]
    pub fn check_id(&self, id: RequestId) -> Result<()> {
        match self.id {
            Some(theirs) if theirs != id => Err(Error::protocol("a blob has another message's id")),
            _ => Ok(()),
        }
    }

    /// The blobs of the message that has just arrived.
    pub fn take(&mut self) -> Result<Vec<Blob>> {
        if self.id.take().is_none() {
            return Ok(Vec::new());
        }
        let blobs = std::mem::take(&mut self.blobs);
        if !self.is_held_to_quota {
            self.quota = Quota::new(self.quota.terms);
        }
        if std::mem::take(&mut self.missing) > 0 {
            self.partial = None;
            self.refusal.get_or_insert_with(|| Error::new(Code::Invalid, "a blob was cut short"));
        }
        self.refusal.take().map_or(Ok(blobs), Err)
    }

    fn open(&mut self, file: File, len: u64) -> Result<()> {
        let share = self.take_share(len)?;
        self.blobs.push(Blob::open(file, len as usize, Some(share))?);
        Ok(())
    }

    fn start(&mut self, len: u64) -> Result<()> {
        let share = self.take_share(len)?;
        let partial = match is_small(len) {
            true => PartialBlob::Small(AlignedBytes::zeroed(len as usize)),
            false => PartialBlob::Large(create(len as usize)?),
        };
        self.partial = Some((partial, share));
        self.fill(&[])
    }

    fn fill(&mut self, bytes: &[u8]) -> Result<()> {
        match &mut self.partial {
            Some((PartialBlob::Small(whole), share)) => {
                let end = (share.len - self.missing) as usize;
                whole[end - bytes.len()..end].copy_from_slice(bytes);
            }
            Some((PartialBlob::Large(file), share)) => {
                file.write_all(bytes).map_err(|cause| cannot_allocate(share.len as usize, cause))?
            }
            None => {}
        }
        if let Some((partial, share)) = self.partial.take_if(|_| self.missing == 0) {
            self.blobs.push(match partial {
                PartialBlob::Small(whole) => Blob::of(Memory::Small(whole), Some(share)),
                PartialBlob::Large(file) => Blob::seal(file, share.len as usize, Some(share))?,
            });
        }
        Ok(())
    }

    fn take_share(&mut self, len: u64) -> Result<QuotaShare> {
        if let Some(refusal) = &self.refusal {
            return Err(refusal.clone());
        }
        let Quota { terms: Terms { max_blobs, max_blob_bytes, .. }, used, freed } = &*self.quota;
        let is_possible = self.blobs.len() < *max_blobs as usize && len <= *max_blob_bytes;
        let fits = |used: &Used| {
            is_possible
                && (is_small(len) || used.count < *max_blobs)
                && len <= max_blob_bytes - used.bytes
        };
        let mut used = lock(used);
        if is_possible && !fits(&used) && !self.has_wait_timed_out {
            let waited = freed.wait_timeout_while(used, self.room_timeout, |used| {
                used.is_awaited = !fits(used);
                used.is_awaited
            });
            (used, _) = waited.unwrap_or_else(PoisonError::into_inner);
            self.has_wait_timed_out = std::mem::take(&mut used.is_awaited);
        }
        if !fits(&used) {
            let Used { count, bytes, .. } = *used;
            let cause = format!(
                "no room for a blob of {len} bytes: the session holds {count} large blobs, and \
                 {bytes} bytes in all; the server's max_blobs is {max_blobs} and max_blob_bytes \
                 {max_blob_bytes}"
            );
            return Err(Error::new(Code::Busy, cause));
        }
        self.has_wait_timed_out &= is_small(len);
        used.count += u32::from(!is_small(len));
        used.bytes += len;
        Ok(QuotaShare { quota: Arc::clone(&self.quota), len })
    }
}

impl Quota {
    fn new(terms: Terms) -> Arc<Self> {
        Arc::new(Self { terms, used: Mutex::default(), freed: Condvar::new() })
    }
}

impl Drop for QuotaShare {
    fn drop(&mut self) {
        let used = &mut *lock(&self.quota.used);
        used.count -= u32::from(!is_small(self.len));
        used.bytes -= self.len;
        if std::mem::take(&mut used.is_awaited) {
            self.quota.freed.notify_one();
        }
    }
}

/// Not inlined, since its result is both cast and branched on: see rust-lang/rust#158206.
#[inline(never)]
fn is_small(len: u64) -> bool {
    len <= SMALL_BLOB as u64
}
