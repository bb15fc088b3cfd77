//! Adding, replacing and removing the subgraphs of macros.

use std::mem;

use ringport_wire::Result;

use super::Machine;
use super::catalog::EntryId;
use super::node::{NodeId, Rule, State};
use crate::data::{Value, invalid};
use crate::limits::MAX_MACRO_DEPTH;
use crate::plan::{Definition, Plan, Planned};
use crate::status::{Fault, Reason};

const RESULT: &str = "result";

impl Machine {
    /// The node that builds the subgraph of the macro `id`.
    pub(super) fn expansion(&self, id: EntryId) -> NodeId {
        match &self.entries[id].definition {
            Some(Definition::Macro(expansion)) => self.entries[id].parts[expansion.pins.len()],
            _ => unreachable!("the entry is a macro"),
        }
    }

    /// Whether `id` is in a subgraph that a macro may be about to replace.
    pub(super) fn may_be_replaced(&self, id: EntryId) -> bool {
        let name = &self.entries[id].name;
        name.match_indices('/').any(|(end, _)| {
            matches!(self.find(&name[..end]), Some((around, Definition::Macro(_)))
                if self.nodes[self.expansion(around)].state == State::Pending)
        })
    }

    /// Takes the plan that a macro's code has made.
    pub(super) fn expand(&mut self, expander: NodeId, plan: Plan) {
        let result = match self.install(self.nodes[expander].owner, expander, plan) {
            Ok(()) => Ok(Value::from(true).full_content()),
            Err(error) => Err(Fault::new(Reason::Failed, error.message())),
        };
        self.conclude(expander, result);
    }

    fn install(&mut self, id: EntryId, expander: NodeId, mut plan: Plan) -> Result<()> {
        let entry = &self.entries[id];
        if entry.name.matches('/').count() >= MAX_MACRO_DEPTH {
            return Err(invalid(format!("macros are nested more than {MAX_MACRO_DEPTH} deep")));
        }
        let Some(Definition::Macro(expansion)) = &entry.definition else {
            unreachable!("it expands")
        };
        for (index, pin) in expansion.pins.iter().enumerate() {
            plan.insert(Planned::new(pin.as_str().into(), Definition::Pin(index)))
                .map_err(|error| error.context("each pin is a cell of the subgraph"))?;
        }
        let Some(&result) = plan.indices.get(RESULT) else {
            return Err(invalid(format!("its subgraph has no cell named `{RESULT}`")));
        };
        plan.enter(&entry.name);
        let is_dropped = |&child: &EntryId| plan.get(&self.entries[child].name).is_none();
        let removed = entry.children.iter().copied().filter(is_dropped).collect();

        let children = self.restructure(plan, removed, Some(id))?;
        self.wire(
            self.entries[id].node,
            Rule::Pass,
            &[self.entries[children[result]].node, expander],
        );
        self.entries[id].children = children;
        Ok(())
    }

    /// Takes away the subgraph of a macro that is void.
    pub(super) fn remove_subgraph(&mut self, id: EntryId) {
        if self.entries.get(id).is_none_or(|entry| entry.children.is_empty()) {
            return;
        }
        let expander = self.expansion(id);
        let node = &mut self.nodes[expander];
        debug_assert_eq!(node.state, State::Void);
        node.last.take_if(|last| last.is_ok());
        self.wire(self.entries[id].node, Rule::Pass, &[expander]);
        let removed = mem::take(&mut self.entries[id].children).into_iter().collect();
        self.restructure(Plan::new(), removed, Some(id))
            .expect("only the macro reads its subgraph");
    }
}
