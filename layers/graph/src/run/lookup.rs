//! Finding the outcome of a computation, so that it need not run.

use std::sync::atomic::Ordering::Relaxed;

use ringport_wire::{Error, Result};

use super::JobRun;
use crate::data::{Checksum, FullContent, Value, first_release};
use crate::job::{Outcome, Product, Redo};
use crate::operation::{Action, Operation};
use crate::pins::{Pins, Storage};
use crate::store::StoredOutcome;

impl JobRun<'_> {
    /// The outcome that this machine, Redis or a peer has for `key`.
    pub(super) fn recall(&self, operation: &Operation, key: &Checksum) -> Option<Outcome> {
        let store = &self.runner.store;
        let on_a_peer = || {
            let is_work = matches!(operation.action, Action::Work(_));
            let found = is_work.then(|| store.peers.recall(key, self.cancel))??;
            let outcome =
                StoredOutcome::decode(key, &found).filter(|it| self.is_usable(operation, it))?;
            if let Some(folder) = &store.folder {
                folder.save_outcome(key, &outcome);
            }
            Some(outcome)
        };
        Some(match self.recall_here(operation, key).or_else(on_a_peer)? {
            StoredOutcome::Made { content, log, .. } => {
                Outcome::Made(Product { log, ..content.into() })
            }
            StoredOutcome::Failed(fault) => Outcome::Failed(fault),
        })
    }

    fn recall_here(&self, operation: &Operation, key: &Checksum) -> Option<StoredOutcome> {
        let (store, is_usable) = (&self.runner.store, |it: &_| self.is_usable(operation, it));
        // The machine has looked in its memory for a job of its own.
        let in_memory =
            (!self.route.is_empty()).then(|| self.storage.memory.outcome(key)).flatten();
        let mut outcome = in_memory.filter(is_usable).or_else(|| store.recall(key, &is_usable))?;
        if let StoredOutcome::Made { has_modes: has_modes @ false, .. } = &mut outcome
            && operation.is_shell()
            && let Some(folder) = store.folder.as_ref().filter(|_| !self.runner.is_dry)
        {
            *has_modes = true;
            folder.save_outcome(key, &outcome);
        }
        Some(outcome)
    }

    fn is_usable(&self, operation: &Operation, outcome: &StoredOutcome) -> bool {
        match outcome {
            StoredOutcome::Made { content, has_modes: false, .. } if operation.is_shell() => {
                !first_release::may_be_wrong(*content, &|checksum| self.storage.find(checksum))
            }
            StoredOutcome::Made { .. } => true,
            // A failure that is not lasting is stored only so that a dry run can show it.
            StoredOutcome::Failed(fault) => {
                !self.runner.retries_failures && (fault.is_lasting() || self.runner.is_dry)
            }
        }
    }

    /// Runs `code` on this machine, unless an equal job from another graph runs here. Then it waits
    /// for that, and takes its outcome. `code` gives `None` if it cannot run here.
    pub(super) fn run_once_here(
        &self,
        (operation, key): (&Operation, &Checksum),
        redo: Option<&Redo>,
        pins: &Pins<'_>,
        code: impl FnOnce() -> Option<Result<Value>>,
    ) -> Option<Result<Value>> {
        if !self.runner.serves_peers.load(Relaxed) {
            return code();
        }
        let key_lock = match self.runner.key_locks.take(key, self.cancel) {
            Ok(key_lock) => key_lock,
            Err(error) => return Some(Err(error)),
        };
        let in_memory =
            || self.storage.memory.outcome(key).filter(|it| self.is_usable(operation, it));
        let known =
            redo.is_none().then(|| in_memory().or_else(|| self.recall_here(operation, key)));
        let load = |content: FullContent| {
            Some(Value::known(content, self.storage.find(&content.checksum)?))
        };
        let (result, log) = match known.flatten() {
            Some(StoredOutcome::Made { content, log, .. }) => (load(content).map(Ok), log),
            Some(StoredOutcome::Failed(fault)) => {
                (Some(Err(Error::failed(&fault.message))), fault.log.clone())
            }
            None => (None, None),
        };
        if result.is_some() {
            pins.write_log(log.as_deref().unwrap_or_default().as_bytes());
        }
        result.or_else(|| code().inspect(|_| _ = self.key_lock.set(key_lock)))
    }
}
