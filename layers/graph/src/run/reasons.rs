//! Saying why a job runs: what differs from the last time that its cell's job ran.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::JobRun;
use crate::data::{Checksum, Content, FullContent, Manifest, Path, Step, Type};
use crate::job::Redo;
use crate::operation::{Operation, Work};
use crate::store::Folder;

const FORMAT: u32 = 1;
/// Changes that are named. The rest are counted.
const NAMED: usize = 3;

/// What a cell's job last ran on. `spec/graph-store.md` has the format.
#[derive(Serialize, Deserialize)]
struct LastRun {
    format: u32,
    operation: String,
    script: Option<String>,
    /// The content of each pin, and whether it was executable.
    pins: BTreeMap<String, (String, bool)>,
}

impl JobRun<'_> {
    /// Why this job runs, if that is known. It is noted as the last run of its cell.
    pub(super) fn reason(
        &self,
        operation: &Operation,
        work: &Work,
        redo: Option<&Redo>,
    ) -> Option<String> {
        let folder = self
            .runner
            .store
            .folder
            .as_ref()
            .filter(|_| operation.is_portable() && self.route.is_empty());
        let changes = folder.and_then(|folder| self.changes(folder, operation, work));
        match redo {
            Some(Redo::Force) => Some("it is forced".into()),
            Some(Redo::Recover { .. }) => Some("its result is gone from the store".into()),
            _ => changes.filter(|it| !it.is_empty()).map(|changes| {
                let named = changes[..changes.len().min(NAMED)].join(", ");
                match changes.len().saturating_sub(NAMED) {
                    0 => named,
                    more => format!("{named}, and {more} more"),
                }
            }),
        }
    }

    fn changes(&self, folder: &Folder, operation: &Operation, work: &Work) -> Option<Vec<String>> {
        let inputs = self.fetcher.inputs;
        let entry = |it: FullContent| (Content::from(it).to_string(), it.is_executable);
        let now = LastRun {
            format: FORMAT,
            operation: operation.digest.to_string(),
            script: inputs.get(work.pins.len()).map(|it| it.content.checksum.to_string()),
            pins: work
                .pins
                .iter()
                .cloned()
                .zip(inputs.iter().map(|it| entry(it.content)))
                .collect(),
        };
        let last = folder
            .replace_last_run(&Checksum::of(self.cell.as_bytes()), &serde_json::to_vec(&now).ok()?);
        // The next run compares the members of a folder with these.
        for index in (0..inputs.len()).filter(|&index| inputs[index].content.kind == Type::Deep) {
            let deep = self.fetcher.input(index).ok()?;
            folder.save(&deep.checksum(), deep.buffer());
        }
        let last =
            serde_json::from_slice::<LastRun>(&last?).ok().filter(|it| it.format == FORMAT)?;

        let mut changes = Vec::new();
        for (index, pin) in work.pins.iter().enumerate() {
            match last.pins.get(pin) {
                Some(old) if *old == now.pins[pin] => {}
                Some((old, _)) => {
                    let members =
                        self.changed_members(folder, pin, index, old).filter(|it| !it.is_empty());
                    changes.extend(members.unwrap_or_else(|| vec![format!("`{pin}` has changed")]));
                }
                None => changes.push(format!("`{pin}` is new")),
            }
        }
        let gone = last.pins.keys().filter(|pin| !now.pins.contains_key(*pin));
        changes.extend(gone.map(|pin| format!("`{pin}` is gone")));
        if last.script != now.script {
            changes.push("its script has changed".into());
        }
        if last.operation != now.operation && last.pins.keys().eq(now.pins.keys()) {
            changes.push("its environment, type or version has changed".into());
        }
        Some(changes)
    }

    /// The members in which the deep pin `index` differs from the content `old`.
    fn changed_members(
        &self,
        folder: &Folder,
        pin: &str,
        index: usize,
        old: &str,
    ) -> Option<Vec<String>> {
        let is_deep = self.fetcher.inputs[index].content.kind == Type::Deep;
        let old = old.parse::<Content>().ok().filter(|it| is_deep && it.kind == Type::Deep)?;
        let old = Manifest::parse(&folder.load(&old.checksum)?).ok()?;
        let new = Manifest::of(&self.fetcher.input(index).ok()?).ok()?;
        let names: BTreeSet<_> = old.iter().chain(new.iter()).map(|member| member.0).collect();
        let describe = |name: &str| {
            let what = match (old.get(name), new.get(name)) {
                (old, new) if old == new => return None,
                (None, _) => "is new",
                (_, None) => "is gone",
                _ => "has changed",
            };
            Some(format!("`{pin}{}` {what}", Path::from(&[Step::new(name)][..])))
        };
        Some(names.into_iter().filter_map(describe).collect())
    }
}
