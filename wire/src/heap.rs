//! Keeping the allocator from giving back, after each large message, the pages that the next needs.
//!
//! glibc returns free memory to the kernel once it has twice the largest block that it has ever freed.
//! A call has several buffers of its message's size, counting those of the user's codec. So each call
//! would fault them all in again, which takes five times as long as the rest of it.

use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Bytes under which glibc's default keeps enough.
const SMALLEST: usize = 32 << 10;
/// glibc does not adapt to a block of 32 MiB or more.
const LARGEST_BLOCK: usize = 31 << 20;

/// The largest block that has been freed here. It orders nothing, since a repeat does no harm.
static FREED: AtomicUsize = AtomicUsize::new(0);

/// Has glibc keep at least eight buffers of `message_len` bytes, by freeing a block of half that size
/// which was never touched. A process whose thresholds have been set keeps those.
#[inline]
pub(crate) fn expect(message_len: usize) {
    if cfg!(target_env = "gnu") && message_len >= SMALLEST {
        free_block((4 * message_len.min(LARGEST_BLOCK)).next_power_of_two().min(LARGEST_BLOCK));
    }
}

#[inline(never)]
fn free_block(len: usize) {
    if FREED.load(Relaxed) < len && FREED.fetch_max(len, Relaxed) < len {
        let mut block = Vec::<u8>::new();
        let _ = block.try_reserve_exact(len);
        black_box(&block);
    }
}
