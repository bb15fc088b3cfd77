//! Every choice of a run, and the bytes of its messages.

use std::sync::LazyLock;

use ringport_wire::limits::{CONGESTED, SMALL_BODY};

/// Each message is a stretch of this.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; CONGESTED];
    fastrand::Rng::with_seed(0).fill(&mut noise);
    noise
});

pub(super) type Message = &'static [u8];

pub(super) struct Dice {
    rng: fastrand::Rng,
    is_calm: bool,
}

impl Dice {
    pub(super) fn new(seed: u64) -> Self {
        Self { rng: fastrand::Rng::with_seed(seed), is_calm: false }
    }

    /// From now on there are no faults and nobody dawdles.
    pub(super) fn calm_down(&mut self) {
        self.is_calm = true;
    }

    pub(super) fn any(&mut self) -> u64 {
        self.rng.u64(..)
    }

    pub(super) fn below(&mut self, bound: usize) -> usize {
        self.rng.usize(..bound)
    }

    pub(super) fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == 0
    }

    /// Whether a fault with these odds strikes.
    pub(super) fn fault(&mut self, odds: usize) -> bool {
        !self.is_calm && self.one_in(odds)
    }

    /// Whether somebody who takes one turn in `pace` takes this one.
    pub(super) fn acts(&mut self, pace: usize) -> bool {
        self.is_calm || self.one_in(pace)
    }

    pub(super) fn pick<T: Copy, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.below(N)]
    }

    /// A message of a size that is often at an edge, and now and then just over `limit`.
    pub(super) fn message(&mut self, limit: usize) -> Message {
        let len = match self.below(16) {
            0 => self.pick([0, SMALL_BODY, SMALL_BODY + 1, 2048.min(limit), limit, limit + 1]),
            1..6 => self.below(SMALL_BODY),
            6..10 => self.below(limit.min(5000)),
            _ => self.below(limit),
        };
        &NOISE[self.below(NOISE.len() - len)..][..len]
    }
}
