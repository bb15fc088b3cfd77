//! The bytes that every contestant carries. They differ from step to step and from word to word,
//! so a stale, short or shuffled payload fails the check.

use anyhow::{Result, ensure};

/// Bytes up to which the loops are inlined. Longer payloads all go through one copy of each loop,
/// so that no contestant gains from how its own copy happened to be compiled.
const SHORT: usize = 64;

/// Writes every byte of the payload for `step`. The length is a multiple of eight.
#[inline]
pub fn fill(payload: &mut [u8], step: u64) {
    if payload.len() <= SHORT { write(payload, step) } else { write_long(payload, step) }
}

/// Reads every byte, and fails unless they are the `size` bytes for `step`.
#[inline]
pub fn check(payload: &[u8], size: usize, step: u64) -> Result<()> {
    let is_intact =
        if size <= SHORT { matches(payload, step) } else { matches_long(payload, step) };
    ensure!(is_intact && payload.len() == size, "payload {step} arrived damaged");
    Ok(())
}

#[inline(always)]
fn first_word(step: u64) -> u64 {
    step.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

#[inline(always)]
fn write(payload: &mut [u8], step: u64) {
    let mut value = first_word(step);
    for word in payload.as_chunks_mut().0 {
        *word = value.to_ne_bytes();
        value = value.wrapping_add(1);
    }
}

#[inline(always)]
fn matches(payload: &[u8], step: u64) -> bool {
    let (mut value, mut difference) = (first_word(step), 0);
    for word in payload.as_chunks().0 {
        difference |= u64::from_ne_bytes(*word) ^ value;
        value = value.wrapping_add(1);
    }
    difference == 0
}

#[inline(never)]
fn write_long(payload: &mut [u8], step: u64) {
    write(payload, step);
}

#[inline(never)]
fn matches_long(payload: &[u8], step: u64) -> bool {
    matches(payload, step)
}
