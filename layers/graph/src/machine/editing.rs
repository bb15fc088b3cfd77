//! Setting cells.

use std::collections::HashSet;
use std::sync::Arc;

use ringport_wire::{Code, Error, Result};

use super::Machine;
use super::catalog::EntryId;
use super::node::{NodeId, Rule, State};
use crate::data::{FullContent, Path, Type, Value, invalid};
use crate::plan::{Definition, Name, SCRIPT_IMPORT};
use crate::status::Fault;

/// What can be set of a cell: all of a plain one, or the authored part of a structured one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Authority {
    pub(crate) kind: Type,
    pub(crate) content: Option<FullContent>,
    /// The first value that the cell's definition gives it.
    pub(crate) first: Option<FullContent>,
}

/// A new value for an [`Authority`], of its type.
#[derive(Clone)]
pub(crate) struct Write {
    pub(crate) cell: Name,
    /// `None` makes the cell void.
    pub(crate) content: Option<FullContent>,
    /// The bytes, unless a store has them.
    pub(crate) value: Option<Value>,
    /// The writer vouches that the value differs from the last at no other path.
    pub(crate) changed: Vec<Path>,
}

impl Machine {
    pub(crate) fn authority(&self, cell: &str) -> Result<Authority> {
        let id = self.own_entry(cell)?;
        let definition = self.entries[id].definition.as_ref();
        if let Some(((kind, first), node)) =
            definition.and_then(Definition::authority).zip(self.authored_node(id))
        {
            return Ok(Authority { kind, content: self.given(node), first });
        }
        let why = match definition {
            Some(Definition::Structured(_)) => "it has zero authority",
            Some(Definition::Transformer(_)) => "it is the result of a transformer",
            Some(Definition::Reactor(_)) => "it holds the outputs of a reactor",
            Some(Definition::Macro(_)) => "it is the result of a macro",
            _ => "it has an incoming connection",
        };
        Err(invalid(format!("`{cell}` cannot be set, since {why}; set what it is computed from")))
    }

    /// Refuses what only an admin may set. `cell` has an authority.
    pub(crate) fn check_writable(&self, cell: &str, path: &Path) -> Result<()> {
        let why = match self.find(cell) {
            Some((id, definition)) if definition.is_writable() => {
                if !self.authored_node(id).is_some_and(|node| self.is_script(node, path)) {
                    return Ok(());
                }
                "it is run as a script"
            }
            _ => "it is not marked writable",
        };
        Err(Error::new(Code::Denied, format!("only an admin may set `{cell}{path}`, since {why}")))
    }

    /// Whether what is at `path` becomes the text of a script with no code in between.
    fn is_script(&self, authored: NodeId, path: &Path) -> bool {
        let (mut stack, mut seen) = (vec![authored], HashSet::new());
        while let Some(id) = stack.pop() {
            for reader in self.nodes[id].readers.iter().map(|edge| edge.node) {
                let node = &self.nodes[reader];
                match &node.rule {
                    Rule::Work(it)
                        if it.is_shell() && node.inputs.last().is_some_and(|it| it.node == id) =>
                    {
                        return true;
                    }
                    Rule::Read(operation) if id == authored && !operation.looks_at(path) => {}
                    _ if self.imports_script(reader) => return true,
                    Rule::Read(_) | Rule::Pass if seen.insert(reader) => stack.push(reader),
                    _ => {}
                }
            }
        }
        false
    }

    /// Whether `id` takes in the script of a transformer that runs for each member of a folder. No
    /// job reads it while the folder is empty.
    fn imports_script(&self, id: NodeId) -> bool {
        let entry = &self.entries[self.nodes[id].owner];
        matches!(&entry.definition, Some(Definition::Macro(it))
            if it.pins.iter().zip(&entry.parts).any(|(pin, &part)| part == id && pin == SCRIPT_IMPORT))
    }

    /// Makes all the writes as one change. The caller has checked each against its authority.
    pub(crate) fn write(&mut self, writes: &[Write]) {
        for write in writes {
            let node = self.find(&write.cell).and_then(|(id, _)| self.authored_node(id));
            if let Some(value) = &write.value {
                self.memory.keep(value, false);
            }
            self.set_given(node.expect("the cell can be set"), write.content, &write.changed);
        }
        self.epoch += 1;
        self.propagate();
    }

    /// The node that holds the part of an entry that can be set, if it has one.
    pub(super) fn authored_node(&self, id: EntryId) -> Option<NodeId> {
        match (&self.entries[id].definition, &self.entries[id].structured) {
            (Some(Definition::Source { .. }), _) => Some(self.entries[id].node),
            (_, structured) => structured.as_ref()?.authored,
        }
    }

    /// What a node has been set to, if it is one that is set from outside.
    pub(super) fn given(&self, id: NodeId) -> Option<FullContent> {
        match &self.nodes[id].rule {
            Rule::Given(given) => given.as_deref().copied(),
            _ => None,
        }
    }

    /// Wires a node as one that is set from outside.
    pub(super) fn wire_given(&mut self, id: NodeId, content: Option<FullContent>) {
        self.wire(id, Rule::Given(content.map(Box::new)), &[]);
        self.nodes[id].last = content.map(Ok);
    }

    /// Wires a node as void.
    pub(super) fn wire_void(&mut self, id: NodeId, fault: Arc<Fault>) {
        self.wire_given(id, None);
        self.nodes[id].last = Some(Err(fault));
    }

    /// Changes the value of a node that is set from outside.
    ///
    /// A reader that looks at none of the `changed` paths is not disturbed: it keeps its value, or
    /// its running job, as if it had been computed from the new one.
    pub(super) fn set_given(&mut self, id: NodeId, content: Option<FullContent>, changed: &[Path]) {
        let node = &mut self.nodes[id];
        let (Some(old), Some(new), Rule::Given(Some(given))) =
            (node.content(), content, &mut node.rule)
        else {
            return self.wire_given(id, content);
        };
        if old == new {
            return;
        }
        (**given, node.last) = (new, Some(Ok(new)));
        for index in 0..node.readers.len() {
            let reader_id = self.nodes[id].readers[index].node;
            let reader = &self.nodes[reader_id];
            let has_answer = reader.state != State::Pending || reader.waiter_slot.is_some();
            let is_unaffected = matches!(&reader.rule, Rule::Read(operation)
                if has_answer && !changed.iter().any(|path| operation.looks_at(path)));
            if !is_unaffected && reader.void_inputs == 0 {
                self.reconsider(reader_id);
            }
        }
    }
}
