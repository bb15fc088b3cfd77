//! Flow control for one stream.
//!
//! A writer may send a record of any size while it is less than a window ahead of what the reader
//! has given back as credit. So a stream holds at most one window and one record.

use crate::frame::{Header, Kind, RequestId};
use crate::limits::RECORD_OVERHEAD;
use crate::{Error, Result};

/// The credit that a record of `len` bytes uses.
#[inline]
pub fn cost(len: usize) -> u64 {
    (len + RECORD_OVERHEAD) as u64
}

/// How far a writer is ahead of its reader's credit. The writer keeps one to know when to wait,
/// and a server keeps one to hold a client to its window.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    size: u64,
    used: u64,
}

impl Window {
    /// An unused window of `size` bytes.
    pub fn new(size: u32) -> Self {
        Self { size: size.into(), used: 0 }
    }

    /// Whether another record may be sent.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.used < self.size
    }

    /// Counts a record of `len` bytes.
    #[inline]
    pub fn spend(&mut self, len: usize) {
        self.used += cost(len);
    }

    /// Counts a credit frame.
    pub fn refund(&mut self, credit: u32) -> Result<()> {
        self.used = self.used.checked_sub(credit.into()).ok_or_else(unearned_credit)?;
        Ok(())
    }
}

/// The error for a reader that gives back more than it was sent.
#[cold]
pub fn unearned_credit() -> Error {
    Error::protocol("credit for records that were never sent")
}

/// A reader's count of the credit that it owes.
#[derive(Clone, Copy, Debug)]
pub struct CreditOwed {
    threshold: u64,
    owed: u64,
}

impl CreditOwed {
    /// For a window of `size` bytes. Credit goes back half a window at a time, which is rare
    /// enough to be cheap and early enough to keep the writer busy.
    pub fn new(size: u32) -> Self {
        Self { threshold: u64::from(size / 2), owed: 0 }
    }

    /// Counts a record of `len` bytes that the reader is done with, and returns the credit frame
    /// if one is due.
    #[inline]
    pub fn consume(&mut self, id: RequestId, len: usize) -> Option<Header> {
        self.owed += cost(len);
        (self.owed >= self.threshold).then(|| {
            // Half the largest window and the largest record together are under 2^31.
            Header { value: std::mem::take(&mut self.owed) as u32, ..Header::new(Kind::Credit, id) }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_that_keeps_up_never_leaves_the_window_shut() {
        let (mut window, mut receipts) = (Window::new(4096), CreditOwed::new(4096));
        for len in (0..3000).chain([1 << 20, 0]) {
            assert!(window.is_open(), "shut before a record of {len} bytes");
            window.spend(len);
            if let Some(credit) = receipts.consume(RequestId(1), len) {
                window.refund(credit.value).unwrap();
            }
        }
    }

    #[test]
    fn empty_records_fill_a_window_too() {
        let mut window = Window::new(4096);
        (0..4096 / RECORD_OVERHEAD).for_each(|_| window.spend(0));
        assert!(!window.is_open());
        assert!(window.refund(4097).is_err());
    }
}
