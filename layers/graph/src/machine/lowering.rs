//! The nodes that each kind of item is made of.
//!
//! Every connection is an accessor: a node that evaluates an expression on what it reads. One that
//! reads a path in a structured cell is wired past that cell's value, to the parts that overlap the
//! path. That is why one field can be computed from another with no cycle among the nodes.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::Machine;
use super::catalog::EntryId;
use super::node::{NodeId, Rule};
use super::reactors::ReactorState;
use crate::data::{FullContent, Path, Type};
use crate::operation::{Action, Join, Operation, Read};
use crate::plan::{Definition, Expansion, Source, Structure, Transformation, Wire};

/// The parts of a structured cell.
pub(super) struct StructuredParts {
    pub(super) authored: Option<NodeId>,
    /// The node of each inchannel, and its place in the order in which they are joined.
    inchannels: BTreeMap<Path, (NodeId, usize)>,
    schema: Option<NodeId>,
    is_deep: bool,
    nests: bool,
}

impl StructuredParts {
    /// The parts that the value at `path` depends on: how to join them, and their nodes.
    fn join(&self, path: &Path) -> (Join, Vec<NodeId>) {
        let mut overlapping: Vec<_> = Structure::overlapping(&self.inchannels, path).collect();
        overlapping.sort_by_key(|(_, (_, place))| place);
        let (inchannels, nodes): (Vec<_>, Vec<_>) =
            overlapping.into_iter().map(|(at, &(node, _))| (at.clone(), node)).unzip();
        let is_covered = inchannels.first().is_some_and(|at| at.len() <= path.len());
        let authored = self.authored.filter(|_| !is_covered);
        let (has_authored, has_schema) = (authored.is_some(), self.schema.is_some());
        let inputs = authored.into_iter().chain(nodes).chain(self.schema).collect();
        (
            Join { has_authored, inchannels, has_schema, is_deep: self.is_deep, nests: self.nests },
            inputs,
        )
    }
}

impl Machine {
    /// What a cell that can be set starts with under a new definition. It keeps what it was set to,
    /// unless it is the first value that has changed.
    pub(super) fn carry_over(&mut self, id: EntryId, new: &Definition) -> Option<FullContent> {
        let (_, initial) = new.authority()?;
        if self.entries[id].definition.as_ref().and_then(Definition::authority) == new.authority() {
            return self.given(self.authored_node(id)?);
        }
        if let Some(value) = new.first_value() {
            self.memory.keep(value, false);
        }
        initial
    }

    /// Makes the parts that other items may be wired to.
    pub(super) fn prepare(&mut self, id: EntryId) {
        let Some(Definition::Structured(cell)) = &self.entries[id].definition else { return };
        let cell = Arc::clone(cell);
        let places: HashMap<_, _> = cell.order.iter().zip(0..).collect();
        let structured = StructuredParts {
            authored: cell.authored.as_ref().map(|_| self.new_part(id)),
            inchannels: cell
                .inchannels
                .keys()
                .map(|path| {
                    (
                        path.clone(),
                        (self.new_part(id), places.get(path).copied().unwrap_or_default()),
                    )
                })
                .collect(),
            schema: cell.schema.as_ref().map(|_| self.new_part(id)),
            is_deep: cell.kind == Type::Deep,
            nests: cell.nests,
        };
        self.entries[id].structured = Some(Box::new(structured));
    }

    /// Makes and wires the nodes of an entry. `given` is what it starts with if it can be set, and
    /// `parent` is the macro whose subgraph it is in.
    pub(super) fn lower(
        &mut self,
        id: EntryId,
        given: Option<FullContent>,
        parent: Option<EntryId>,
    ) {
        let node = self.entries[id].node;
        let Some(definition) = self.entries[id].definition.take() else { return };
        match &definition {
            Definition::Source { .. } => self.wire_given(node, given),
            Definition::Copy(wire) => {
                let accessor = self.connect(id, wire, false);
                self.wire(node, Rule::Pass, &[accessor]);
            }
            Definition::Structured(cell) => self.lower_structured(id, cell, given),
            Definition::Transformer(transformation) => {
                self.lower_transformer(id, node, transformation)
            }
            Definition::Reactor(reaction) => {
                let pin = |(wire, &is_edit): (&Wire, &bool)| match &wire.source {
                    Source::Cell(cell, _) if is_edit => self.entries[self.names[cell]].node,
                    _ => self.connect(id, wire, true),
                };
                let pins: Vec<_> = reaction.wires.iter().zip(&reaction.is_edit).map(pin).collect();
                self.wire(
                    node,
                    Rule::React(Box::new(ReactorState::new(Arc::clone(reaction)))),
                    &pins,
                );
            }
            Definition::Macro(expansion) => self.lower_macro(id, expansion),
            // A subgraph's pin waits for the expansion, so that an old subgraph never runs on new
            // inputs.
            Definition::Pin(index) => {
                let parent = parent.expect("only a subgraph has pins");
                let inputs = [self.entries[parent].parts[*index], self.expansion(parent)];
                self.wire(node, Rule::Pass, &inputs);
            }
        }
        self.entries[id].definition = Some(definition);
    }

    fn lower_structured(&mut self, id: EntryId, cell: &Structure, given: Option<FullContent>) {
        let structured = self.entries[id].structured.as_ref().expect("it has been prepared");
        let accessors: Vec<_> =
            structured.inchannels.values().map(|it| it.0).chain(structured.schema).collect();
        if let Some(authored) = structured.authored {
            self.wire_given(authored, given);
        }
        for (accessor, wire) in
            accessors.into_iter().zip(cell.inchannels.values().chain(&cell.schema))
        {
            self.bind(accessor, wire, false);
        }
        self.wire_join(self.entries[id].node, id, Read::default());
    }

    fn lower_transformer(&mut self, id: EntryId, node: NodeId, transformation: &Transformation) {
        let pins: Vec<_> =
            transformation.wires.iter().map(|wire| self.connect(id, wire, true)).collect();
        self.wire(node, Rule::Work(Arc::clone(&transformation.operation)), &pins);
    }

    fn lower_macro(&mut self, id: EntryId, expansion: &Arc<Expansion>) {
        let pins: Vec<_> = expansion.wires.iter().map(|_| self.new_part(id)).collect();
        let expander = self.new_part(id);
        for (index, (&pin, wire)) in pins.iter().zip(&expansion.wires).enumerate() {
            self.bind(pin, wire, index < expansion.inputs);
        }
        let mut inputs = pins[..expansion.inputs].to_vec();
        if let Some(script) = &expansion.script {
            inputs = vec![self.new_part(id)];
            self.lower_transformer(id, inputs[0], script);
        }
        self.wire(expander, Rule::Expand(Arc::clone(expansion)), &inputs);
        self.wire(self.entries[id].node, Rule::Pass, &[expander]);
    }

    fn new_part(&mut self, owner: EntryId) -> NodeId {
        let node = self.new_node(owner);
        self.entries[owner].parts.push(node);
        node
    }

    /// A new accessor. A pin's is canonical, so that a job's key is made of semantic checksums.
    fn connect(&mut self, owner: EntryId, wire: &Wire, is_canonical: bool) -> NodeId {
        let accessor = self.new_part(owner);
        self.bind(accessor, wire, is_canonical);
        accessor
    }

    /// Wires `accessor` to the cell or the constant that `wire` names.
    fn bind(&mut self, accessor: NodeId, wire: &Wire, is_canonical: bool) {
        let read = Read { to: wire.to, is_canonical, ..Read::default() };
        match &wire.source {
            Source::Cell(cell, path) => {
                self.bind_to(accessor, self.names[cell], Read { path: path.clone(), ..read });
            }
            Source::Member(cell, content) => {
                let (member, whole) = (
                    self.new_part(self.nodes[accessor].owner),
                    self.entries[self.names[cell]].node,
                );
                self.wire(member, Rule::Member(content.clone()), &[whole]);
                self.wire(accessor, self.reading(read), &[member]);
            }
            Source::Constant(first) => {
                let constant = self.new_part(self.nodes[accessor].owner);
                if let Some(value) = &first.value {
                    self.memory.keep(value, false);
                }
                self.wire_given(constant, Some(first.content));
                self.wire(accessor, self.reading(read), &[constant]);
            }
        }
    }

    /// Wires `accessor` to evaluate `read` on the entry `target`.
    pub(super) fn bind_to(&mut self, accessor: NodeId, target: EntryId, read: Read) {
        self.nodes[accessor].target = Some(target);
        let entry = &mut self.entries[target];
        if !read.path.is_empty() {
            entry.path_readers.insert(accessor);
            if entry.structured.is_some() {
                return self.wire_join(accessor, target, read);
            }
        }
        let whole = entry.node;
        self.wire(accessor, self.reading(read), &[whole]);
    }

    pub(super) fn unbind(&mut self, node: NodeId) {
        self.unwire(node);
        if let Some(target) = self.nodes[node].target.take() {
            self.entries[target].path_readers.remove(&node);
        }
    }

    /// Wires the readers of paths in an entry to what it is made of now.
    pub(super) fn rebind_readers(&mut self, id: EntryId) {
        for accessor in self.entries[id].path_readers.clone() {
            if let Rule::Read(operation) = &self.nodes[accessor].rule
                && let Action::Read(Read { path, to, is_canonical, .. }) = &operation.action
            {
                let read =
                    Read { path: path.clone(), to: *to, is_canonical: *is_canonical, join: None };
                self.bind_to(accessor, id, read);
            }
        }
    }

    fn wire_join(&mut self, node: NodeId, cell: EntryId, read: Read) {
        let structured = self.entries[cell].structured.as_ref().expect("the cell is structured");
        let (join, inputs) = structured.join(&read.path);
        self.wire(node, Rule::Read(Operation::read(Read { join: Some(join), ..read })), &inputs);
    }

    /// The rule that evaluates `read`. The two commonest need no new operation.
    fn reading(&self, read: Read) -> Rule {
        match (read.path.is_empty() && read.to.is_none(), read.is_canonical) {
            (true, false) => Rule::Pass,
            (true, true) => Rule::Read(Arc::clone(&self.canonical)),
            (false, _) => Rule::Read(Operation::read(read)),
        }
    }
}
