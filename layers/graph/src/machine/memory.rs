//! The first level of the store: buffers and results in memory.
//!
//! What the graph can reach is kept. The rest is a cache, of which a sweep keeps the newest.
//!
//! Age is measured in bytes. A clock advances by the weight of whatever is used, so all that was
//! used in its last `n` ticks weighs at most about `n` bytes, and a sweep needs no sorting.

use std::collections::hash_map::Entry;
use std::mem;
use std::sync::Arc;

use super::node::NodeResult;
use crate::data::{Buffer, ByChecksum, Checksum, FullContent, Manifest, Type, Value};
use crate::limits::ENTRY_WEIGHT;

/// Bytes that must come in for each item that a sweep would look at, which pays for the sweep.
const SWEEP_BYTES_PER_ITEM: usize = 32;

pub(super) struct Memory {
    buffers: ByChecksum<Cached<(Buffer, Saved)>>,
    results: ByChecksum<Cached<(NodeResult, Option<Arc<str>>)>>,
    budget: usize,
    weight: usize,
    /// The weight at which to sweep.
    threshold: usize,
    clock: u64,
}

/// Whether the folder has a copy.
type Saved = bool;

/// A buffer or a result, with what a sweep needs to know of it.
struct Cached<T> {
    item: T,
    /// The clock just before it was last used.
    used: u64,
    mark: Mark,
}

/// How firmly the graph holds an item, as found before a sweep.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mark {
    Unreached,
    /// The item must not be lost, but may be left to the folder.
    Reached,
    /// The item must stay in memory.
    Pinned,
}

impl Memory {
    pub(super) fn new(budget: usize) -> Self {
        let (buffers, results) = Default::default();
        Self { buffers, results, budget, weight: 0, threshold: budget, clock: 0 }
    }

    pub(super) fn weight(&self) -> usize {
        self.weight
    }

    pub(super) fn has(&self, checksum: &Checksum) -> bool {
        self.buffers.contains_key(checksum)
    }

    pub(super) fn buffer(&self, checksum: &Checksum) -> Option<Buffer> {
        self.buffers.get(checksum).map(|cached| cached.item.0.clone())
    }

    pub(super) fn keep(&mut self, value: &Value, is_saved: bool) {
        for (checksum, buffer) in value.buffers() {
            let weight = buffer.weight() + ENTRY_WEIGHT;
            let used = advance(&mut self.clock, weight);
            match self.buffers.entry(*checksum) {
                Entry::Occupied(mut entry) => {
                    // What was set from outside stays unsaved: nothing could compute it again.
                    let cached = entry.get_mut();
                    (cached.used, cached.item.1) = (used, cached.item.1 && is_saved);
                }
                Entry::Vacant(entry) => {
                    entry.insert(Cached {
                        item: (buffer.clone(), is_saved),
                        used,
                        mark: Mark::Unreached,
                    });
                    self.weight += weight;
                }
            }
        }
    }

    pub(super) fn replace_buffer(&mut self, checksum: &Checksum, buffer: Buffer) {
        if let Some(cached) = self.buffers.get_mut(checksum) {
            cached.item.0 = buffer;
        }
    }

    pub(super) fn remember(&mut self, key: Checksum, result: NodeResult, log: Option<Arc<str>>) {
        let item = (result, log);
        let weight = result_weight(&item);
        let cached = Cached { item, used: advance(&mut self.clock, weight), mark: Mark::Unreached };
        self.weight += weight;
        self.weight -= self.results.insert(key, cached).map_or(0, |old| result_weight(&old.item));
    }

    pub(super) fn recall(&mut self, key: &Checksum) -> Option<NodeResult> {
        let cached = self.results.get_mut(key)?;
        cached.used = advance(&mut self.clock, result_weight(&cached.item));
        Some(cached.item.0.clone())
    }

    pub(super) fn log(&self, key: &Checksum) -> Option<Arc<str>> {
        self.results.get(key)?.item.1.clone()
    }

    pub(super) fn forget(&mut self, key: &Checksum) {
        self.weight -= self.results.remove(key).map_or(0, |old| result_weight(&old.item));
    }

    /// Whether enough has come in to call for a sweep.
    pub(super) fn is_due(&self) -> bool {
        self.weight > self.threshold
    }

    /// Marks the bytes of `content`, and its members. A deep value is pinned, since its members are
    /// reached through it. `deep` holds the deep values whose members are marked already.
    pub(super) fn mark(&mut self, content: FullContent, mark: Mark, deep: &mut ByChecksum<()>) {
        let Some(cached) = self.buffers.get_mut(&content.checksum) else { return };
        cached.mark = cached.mark.max(if content.kind == Type::Deep { Mark::Pinned } else { mark });
        if content.kind == Type::Deep && deep.insert(content.checksum, ()).is_none() {
            for (_, member) in Manifest::parse(&cached.item.0).unwrap_or_default() {
                self.mark(member, Mark::Reached, deep);
            }
        }
    }

    pub(super) fn mark_result(&mut self, key: &Checksum) {
        if let Some(cached) = self.results.get_mut(key) {
            cached.mark = Mark::Reached;
        }
    }

    /// Drops what is old and not marked, and takes the marks off. `roots` is how many nodes the
    /// marking visited, which counts towards the cost of a sweep.
    pub(super) fn sweep(&mut self, roots: usize) {
        let cutoff = self.clock.saturating_sub(self.budget as u64 / 2);
        let Self { buffers, results, weight, .. } = self;
        *weight = 0;
        buffers.retain(|_, Cached { item: (buffer, is_saved), used, mark }| {
            let stays = match mem::replace(mark, Mark::Unreached) {
                Mark::Pinned => true,
                Mark::Reached => !*is_saved || *used >= cutoff,
                Mark::Unreached => *used >= cutoff,
            };
            stays.then(|| *weight += buffer.weight() + ENTRY_WEIGHT).is_some()
        });
        results.retain(|_, Cached { item, used, mark }| {
            // A result without its bytes would only have to be computed again.
            let stays = mem::replace(mark, Mark::Unreached) > Mark::Unreached
                || (*used >= cutoff && item.0.iter().all(|content| is_whole(buffers, content)));
            stays.then(|| *weight += result_weight(item)).is_some()
        });
        buffers.shrink_to(4 * buffers.len());
        results.shrink_to(4 * results.len());
        let min_growth = SWEEP_BYTES_PER_ITEM * (roots + buffers.len() + results.len());
        self.threshold = self.weight.saturating_add(min_growth.max(self.budget / 2));
    }
}

/// Whether the bytes of `content` and of all its members are in memory.
fn is_whole(buffers: &ByChecksum<Cached<(Buffer, Saved)>>, content: &FullContent) -> bool {
    let Some(cached) = buffers.get(&content.checksum) else { return false };
    content.kind != Type::Deep
        || Manifest::parse(&cached.item.0)
            .is_ok_and(|manifest| manifest.iter().all(|it| buffers.contains_key(&it.1.checksum)))
}

fn advance(clock: &mut u64, weight: usize) -> u64 {
    mem::replace(clock, *clock + weight as u64)
}

fn result_weight((result, log): &(NodeResult, Option<Arc<str>>)) -> usize {
    let len = |log: &Option<Arc<str>>| log.as_ref().map_or(0, |log| log.len());
    let fault = result.as_ref().err().map_or(0, |fault| fault.message.len() + len(&fault.log));
    ENTRY_WEIGHT + fault + len(log)
}
