//! Running a cell's job even though its outcome is known.

use ringport_wire::Result;

use super::Machine;
use super::node::NodeId;
use crate::data::invalid;
use crate::job::Redo;

impl Machine {
    /// Has the job of `cell`, and those of its subgraph, run when they are next due. The cell need
    /// not be there yet. That holds until it is ready or void.
    pub(crate) fn force_later(&mut self, cell: &str) {
        self.forced.insert(cell.into(), Default::default());
    }

    /// The same, for a cell that is there.
    pub(crate) fn force(&mut self, cell: &str) -> Result<()> {
        let (mut entries, mut jobs) = (vec![self.entry(cell)?], Vec::new());
        while let Some(id) = entries.pop() {
            let entry = &self.entries[id];
            entries.extend(&entry.children);
            jobs.extend(
                entry
                    .parts
                    .iter()
                    .chain([&entry.node])
                    .filter(|&&id| self.nodes[id].is_transformer()),
            );
        }
        if jobs.is_empty() {
            return Err(invalid(format!(
                "`{cell}` has no job to run again; name a transformer or a macro"
            )));
        }
        self.force_later(cell);
        jobs.into_iter().for_each(|id| self.reconsider(id));
        self.epoch += 1;
        self.propagate();
        Ok(())
    }

    /// Makes a transformer that is due forget its outcome, if it is forced and has not done so yet.
    pub(super) fn apply_force(&mut self, id: NodeId) {
        let node = &mut self.nodes[id];
        let name = &self.entries[node.owner].name;
        let mut is_forced = false;
        for end in name.match_indices('/').map(|found| found.0).chain([name.len()]) {
            is_forced |= self.forced.get_mut(&name[..end]).is_some_and(|done| done.insert(id));
        }
        if let Some(key) = node.key.filter(|_| is_forced) {
            (node.last, node.redo) = (None, Some(Box::new(Redo::Force)));
            self.memory.forget(&key);
        }
    }

    /// Ends the force on a cell whose node has become ready or void.
    pub(super) fn end_force(&mut self, id: NodeId) {
        let entry = &self.entries[self.nodes[id].owner];
        if entry.node == id {
            self.forced.remove(&entry.name);
        }
    }
}
