//! A transformer that runs for each member of a folder.
//!
//! It is a macro. Its subgraph has a transformer for each member, and joins their results.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use ringport_wire::Result;

use super::definition::Closure;
use super::{Definition, Expansion, Line, Plan, Planned, Source, Structure, Transformation, Wire};
use crate::data::{Checksum, Digest, Manifest, Path, Step, Type, Value, invalid};
use crate::disk::names;
use crate::operation::{Identity, MEMBER};
use crate::pins::Pins;

/// The import that holds the script. No pin can have this name.
pub(crate) const SCRIPT_IMPORT: &str = "the-script";
/// Characters of a member's name that its cell's name has.
const NAME_CHARS: usize = 40;

/// What the subgraph is made from.
pub(super) struct Each {
    /// The transformer of one member. Its wires are to cells outside the subgraph.
    pub(super) job: Transformation,
    pub(super) pins: Box<[String]>,
    /// The pin whose folder is gone through.
    pub(super) pin: String,
    pub(super) extension: Option<String>,
}

impl Each {
    pub(super) fn into_definition(self) -> Result<Definition> {
        let Some(index) = self.pins.iter().position(|pin| *pin == self.pin) else {
            return Err(invalid(format!(
                "`each` takes the name of one of its pins, and `{:.200}` is none",
                self.pin
            )));
        };
        if self.extension.as_ref().is_some_and(|it| it.contains(['/', '\0'])) {
            return Err(invalid("an extension has no `/`"));
        }
        let folder = (self.pin.clone(), Wire { to: None, ..self.job.wires[index].clone() });
        let others = self.wires().filter(|(pin, _)| *pin != self.pin && !self.is_name(pin));
        let (pins, wires): (Vec<_>, _) = [folder]
            .into_iter()
            .chain(others.map(|(pin, wire)| (pin.into(), wire.clone())))
            .unzip();
        if pins.iter().any(|pin| pin == "result") {
            return Err(invalid("with `each`, no pin can be named `result`"));
        }
        let mut digest = Digest::new("each");
        digest
            .add(self.job.operation.digest.as_bytes())
            .add(format!("{:?}", (&self.extension, self.job.wires[index].to)));
        let call = Arc::new(move |pins: &Pins<'_>| self.subgraph(pins)) as _;
        let build = Closure { identity: Identity::Named(digest.finish()), call };
        Ok(Definition::Macro(Arc::new(Expansion {
            build,
            script: None,
            pins: pins.into(),
            wires,
            inputs: 1,
        })))
    }

    /// Each wire of the job, with the name that it has as a cell of the subgraph.
    fn wires(&self) -> impl Iterator<Item = (&str, &Wire)> {
        self.pins.iter().map(String::as_str).chain([SCRIPT_IMPORT]).zip(&self.job.wires)
    }

    /// Whether `pin` is the one that tells a script its member's name.
    fn is_name(&self, pin: &str) -> bool {
        pin == MEMBER && self.job.operation.is_shell()
    }

    fn subgraph(&self, pins: &Pins<'_>) -> Result<Plan> {
        let members = Manifest::of(&pins.value(&self.pin)?)
            .map_err(|error| error.context(format!("`each` takes a folder at `{}`", self.pin)))?;
        let wire = |source, to| Wire { source, to, line: Line::default() };
        let mut taken: HashSet<String> =
            self.wires().map(|it| it.0).chain(["result"]).map(String::from).collect();
        let (mut plan, mut inchannels) = (Plan::new(), BTreeMap::new());
        for (name, member) in members.iter() {
            let wires = self.wires().map(|(pin, outer)| match pin {
                _ if pin == self.pin => {
                    wire(Source::Member(pin.into(), Box::new(member)), outer.to)
                }
                _ if self.is_name(pin) => wire(
                    Source::Constant(Box::new(Value::bytes(names::to_bytes(name)).into())),
                    None,
                ),
                _ => wire(Source::Cell(pin.into(), Path::default()), None),
            });
            let job = Transformation {
                operation: Arc::clone(&self.job.operation),
                wires: wires.collect(),
            };
            let (cell, result) = (Arc::from(cell_name(name, &mut taken)), self.result_name(name));
            let from_cell = wire(Source::Cell(Arc::clone(&cell), Path::default()), None);
            if inchannels.insert(Path::from(&[Step::new(&result)][..]), from_cell).is_some() {
                let other = members.iter().map(|it| it.0).find(|it| self.result_name(it) == result);
                let other = other.unwrap_or_default();
                return Err(invalid(format!("`{other}` and `{name}` would both give `{result}`")));
            }
            plan.insert(Planned::new(cell, Definition::Transformer(job)))?;
        }
        let joined = Structure { inchannels, nests: true, ..Structure::empty(Type::Deep) };
        plan.insert(Planned::new("result".into(), Definition::Structured(Arc::new(joined))))?;
        Ok(plan)
    }

    fn result_name(&self, member: &str) -> String {
        let Some(extension) = &self.extension else { return member.into() };
        let path = std::path::Path::new(member).with_extension(extension.trim_start_matches('.'));
        path.to_string_lossy().into()
    }
}

/// A name for the cell of `member`, which is like the member's and is not `taken`.
fn cell_name(member: &str, taken: &mut HashSet<String>) -> String {
    let end = member.chars().skip(member.chars().count().saturating_sub(NAME_CHARS));
    let mut name: String =
        end.map(|c| if c.is_alphanumeric() || c == '-' { c } else { '_' }).collect();
    while name.is_empty() || !taken.insert(name.clone()) {
        name = format!("{name}-{:.6}", Checksum::of(member.as_bytes()));
    }
    name
}
