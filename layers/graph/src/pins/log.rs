//! What a job prints, in bounded memory.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::limits::{LOG_HEAD, LOG_TAIL};

/// The start and the end of a job's output. What lies between is only counted.
#[derive(Clone, Default)]
pub(crate) struct JobLog {
    head: Vec<u8>,
    tail: VecDeque<u8>,
    skipped: u64,
}

impl JobLog {
    pub(crate) fn write(&mut self, bytes: &[u8]) {
        let (head, rest) = bytes.split_at(bytes.len().min(LOG_HEAD - self.head.len()));
        self.head.extend_from_slice(head);
        let kept = &rest[rest.len().saturating_sub(LOG_TAIL)..];
        let pushed_out = (self.tail.len() + kept.len()).saturating_sub(LOG_TAIL);
        self.tail.drain(..pushed_out);
        self.tail.extend(kept);
        self.skipped += (pushed_out + rest.len() - kept.len()) as u64;
    }

    pub(crate) fn finish(mut self) -> Option<Arc<str>> {
        if self.head.is_empty() {
            return None;
        }
        if self.skipped > 0 {
            self.head.extend(format!("\n[{} bytes left out]\n", self.skipped).bytes());
        }
        self.head.extend(self.tail);
        Some(String::from_utf8_lossy(&self.head).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_log_keeps_both_ends_however_it_is_written() {
        let text = ["a".repeat(LOG_HEAD), "b".repeat(100_000), "c".repeat(LOG_TAIL)];
        for piece in [1000, usize::MAX] {
            let mut log = JobLog::default();
            text.concat().as_bytes().chunks(piece).for_each(|piece| log.write(piece));
            let expected = format!("{}\n[100000 bytes left out]\n{}", text[0], text[2]);
            assert!(log.finish().as_deref() == Some(&expected));
        }
    }
}
