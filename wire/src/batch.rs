//! Several records in one, under the extension [`BATCHES`](crate::extension::BATCHES).
//!
//! ```text
//! | len: u32 | `len` bytes | len: u32 | `len` bytes | ...
//! ```
//!
//! The link and flow control see one record, so the lock, the fence and the header that a record
//! costs are paid once for hundreds of small ones.

use std::iter::Peekable;
use std::ops::Range;

use crate::frame::{BATCH, Header};
use crate::{Bytes, Error, Result};

/// Bytes in a batch that this side sends: few enough for the default ring to hold several, so that
/// both sides copy at the same time.
const MAX_BATCH: usize = 8 << 10;
const PREFIX: usize = size_of::<u32>();

/// Cuts a writer's records into the messages to send.
#[derive(Debug)]
pub struct Packer<Records: Iterator<Item: AsRef<[u8]>>> {
    records: Peekable<Records>,
    /// Bytes in a batch, or zero if the peer takes none.
    limit: usize,
    batch: Vec<u8>,
    single: Option<Records::Item>,
}

impl<Records: Iterator<Item: AsRef<[u8]>>> Packer<Records> {
    /// Packs `records` if the peer `takes_batches`, into messages of at most `max_message` bytes.
    pub fn new(records: Records, takes_batches: bool, max_message: u32) -> Self {
        let limit = if takes_batches { MAX_BATCH.min(max_message as usize) } else { 0 };
        Self { records: records.peekable(), limit, batch: Vec::new(), single: None }
    }

    /// The flags and the body of the next message: a batch, or a record that fits in none.
    #[inline]
    pub fn next_message(&mut self) -> Option<(u8, &[u8])> {
        let Self { records, limit, batch, single } = self;
        let fits = |record: &Records::Item, used| used + PREFIX + record.as_ref().len() <= *limit;
        if !fits(records.peek()?, 0) {
            *single = records.next();
            return single.as_ref().map(|record| (0, record.as_ref()));
        }
        batch.clear();
        batch.reserve(*limit);
        while let Some(record) = records.next_if(|record| fits(record, batch.len())) {
            let record = record.as_ref();
            batch.extend_from_slice(&(record.len() as u32).to_le_bytes());
            batch.extend_from_slice(record);
        }
        Some((BATCH, batch))
    }
}

/// A message of a stream that has arrived, and the record in it that is being read.
#[derive(Debug, Default)]
pub struct Received {
    bytes: Bytes,
    record: Range<usize>,
}

impl Received {
    /// The message that came with `header`, at its first record. The flag [`BATCH`] counts only
    /// from a peer that `sends_batches`, since others may set any flag.
    #[inline]
    pub fn new(header: Header, bytes: Bytes, sends_batches: bool) -> Result<Self> {
        if header.flags & BATCH == 0 || !sends_batches {
            return Ok(Self { record: 0..bytes.len(), bytes });
        }
        first_of_whole_batch(&bytes).map(|record| Self { bytes, record })
    }

    /// The bytes of the whole message, which is what flow control counts.
    #[inline]
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    /// The record that is being read.
    #[inline]
    pub fn record(&self) -> &[u8] {
        &self.bytes[self.record.clone()]
    }

    /// Goes on to the next record, and returns whether there is one.
    #[inline]
    pub fn advance(&mut self) -> bool {
        record_at(&self.bytes, self.record.end).map(|next| self.record = next).is_some()
    }
}

#[inline]
fn record_at(batch: &[u8], offset: usize) -> Option<Range<usize>> {
    let (len, rest) = batch.get(offset..)?.split_first_chunk()?;
    let (start, len) = (offset + PREFIX, u32::from_le_bytes(*len) as usize);
    (len <= rest.len()).then_some(start..start + len)
}

#[inline(never)]
fn first_of_whole_batch(batch: &[u8]) -> Result<Range<usize>> {
    let mut end = 0;
    while let Some(record) = record_at(batch, end) {
        end = record.end;
    }
    let first = record_at(batch, 0).filter(|_| end == batch.len());
    first.ok_or_else(|| Error::protocol("a batch is not a row of whole records"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frame::{Kind, RequestId};

    fn receive(flags: u8, body: &[u8], sends_batches: bool) -> Result<Vec<Vec<u8>>> {
        let header = Header { flags, ..Header::new(Kind::Record, RequestId(1)) };
        let mut message = Received::new(header, Bytes::from_slice(body), sends_batches)?;
        let mut records = vec![message.record().to_vec()];
        while message.advance() {
            records.push(message.record().to_vec());
        }
        Ok(records)
    }

    #[test]
    fn records_of_every_size_come_out_as_they_went_in() {
        let lens = [0, 0, 1, 64, 1019, 1020, 1021, 0, 5000, 3].into_iter().cycle().take(100);
        let records: Vec<_> = lens.zip(0..).map(|(len, byte)| vec![byte; len]).collect();
        for (takes_batches, messages) in [(true, 61), (false, 100)] {
            let mut packer = Packer::new(records.iter(), takes_batches, 1024);
            let mut received = Vec::new();
            while let Some((flags, body)) = packer.next_message() {
                assert!(flags == 0 || body.len() <= 1024);
                received.push(receive(flags, body, takes_batches).unwrap());
            }
            assert_eq!((received.concat(), received.len()), (records.clone(), messages));
        }
    }

    #[test]
    fn a_batch_that_is_empty_or_cut_is_a_violation_only_under_the_extension() {
        for body in [&[][..], &[0, 0, 0], &[2, 0, 0, 0, 7], &[1, 0, 0, 0, 7, 0], &[255; 4]] {
            assert!(receive(BATCH, body, true).is_err(), "{body:?}");
            assert_eq!(receive(BATCH, body, false).unwrap(), [body]);
        }
    }
}
