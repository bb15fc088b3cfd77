//! Control of the processor's caches. It affects only speed, and never what the peer reads.

use std::time::{Duration, Instant};

/// Starts to fetch the line at `address` for writing.
#[inline]
pub(crate) fn prefetch_for_write(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch changes nothing and cannot fault.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

/// Copies whole lines to memory without bringing them into this core's cache.
///
/// # Safety
///
/// `to` must be aligned to a line, valid for writing `lines`, and apart from them.
#[cfg(target_arch = "x86_64")]
#[inline]
pub(crate) unsafe fn copy_non_temporal(lines: &[[u8; 64]], to: *mut u8) {
    use std::arch::x86_64::{__m128i, _mm_sfence, _mm_stream_si128};

    for (index, bytes) in lines.as_flattened().as_chunks::<16>().0.iter().enumerate() {
        // SAFETY: any 16 bytes are a valid vector.
        let vector = unsafe { std::mem::transmute::<[u8; 16], __m128i>(*bytes) };
        // SAFETY: the caller vouches for the range and its alignment.
        unsafe { _mm_stream_si128(to.cast::<__m128i>().wrapping_add(index), vector) };
    }
    // SAFETY: it has no requirements. Without it, a later release would not cover these stores.
    unsafe { _mm_sfence() };
}

#[cfg(not(target_arch = "x86_64"))]
#[inline]
pub(crate) unsafe fn copy_non_temporal(lines: &[[u8; 64]], to: *mut u8) {
    // SAFETY: the caller vouches for the range.
    unsafe { std::ptr::copy_nonoverlapping(lines.as_ptr().cast(), to, size_of_val(lines)) }
}

/// How a large payload gets to the other core.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum CopyMethod {
    /// From cache to cache, which is fastest between cores that share one.
    #[default]
    Cache,
    /// Through main memory, which is more than twice as fast between cores that do not.
    Memory,
}

/// Chooses the [`CopyMethod`] by timing both now and then, since threads move between cores.
#[derive(Debug, Default)]
pub(crate) struct CopyMethodChooser {
    best: CopyMethod,
    /// Bytes sent in this period.
    sent: usize,
    /// The quickest frame by each method in this period, in picoseconds a byte.
    quickest: [Option<u64>; 2],
}

impl CopyMethodChooser {
    /// Smaller payloads always go by cache.
    pub(crate) const THRESHOLD: usize = 8 << 10;
    /// A period starts with two laps of the ring by each method, and is this many laps long.
    const LAPS: usize = 256;

    /// Has `copy` send `len` bytes into a ring of `ring_size`, by the method that it is given.
    pub(crate) fn send(&mut self, len: usize, ring_size: usize, copy: impl FnOnce(CopyMethod)) {
        let lap = self.sent / ring_size;
        self.sent = if lap < Self::LAPS { self.sent + len } else { 0 };
        // The first lap by a method is not timed. It only moves the ring's lines to where that
        // method leaves them.
        match lap {
            0 => copy(CopyMethod::Cache),
            1 => self.time(CopyMethod::Cache, len, copy),
            2 => copy(CopyMethod::Memory),
            3 => self.time(CopyMethod::Memory, len, copy),
            _ => {
                self.decide();
                copy(self.best);
            }
        }
    }

    fn time(&mut self, method: CopyMethod, len: usize, copy: impl FnOnce(CopyMethod)) {
        let start = Instant::now();
        copy(method);
        self.note(method, len, start.elapsed());
    }

    fn note(&mut self, method: CopyMethod, len: usize, time: Duration) {
        let (cost, quickest) =
            (time.as_nanos() as u64 * 1000 / len as u64, &mut self.quickest[method as usize]);
        *quickest = Some(quickest.map_or(cost, |known| known.min(cost)));
    }

    fn decide(&mut self) {
        if let [Some(cache), Some(memory)] = std::mem::take(&mut self.quickest) {
            // Main memory has to win clearly, because it slows the reader down too.
            self.best = if 5 * memory < 2 * cache { CopyMethod::Memory } else { CopyMethod::Cache };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_is_chosen_only_when_it_wins_clearly() {
        let choice = |cache, memory| {
            let mut chooser = CopyMethodChooser::default();
            chooser.note(CopyMethod::Cache, 1000, Duration::from_nanos(cache));
            chooser.note(CopyMethod::Memory, 1000, Duration::from_nanos(memory));
            chooser.note(CopyMethod::Memory, 1000, Duration::from_millis(3));
            chooser.decide();
            chooser.best
        };
        assert_eq!(
            [choice(160, 35), choice(57, 35), choice(30, 35)],
            [CopyMethod::Memory, CopyMethod::Cache, CopyMethod::Cache]
        );
    }
}
