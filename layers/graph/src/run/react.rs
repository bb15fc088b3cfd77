//! One update of a reactor.

use std::mem;

use ringport_wire::Result;

use super::{JobRun, catch_panic, fault};
use crate::data::{Manifest, Value, canonical, convert, invalid};
use crate::job::{Outcome, Reacted, UpdateTask};
use crate::pins::Pins;
use crate::plan::{React, Update};
use crate::status::{Event, Fault, Reason};

impl JobRun<'_> {
    pub(super) fn react(&self, mut task: UpdateTask) -> Reacted {
        let untouched = |task: UpdateTask, outcome| Reacted {
            instance: task.instance,
            edits: Vec::new(),
            outcome,
        };
        if self.runner.is_dry {
            return untouched(
                task,
                Outcome::Failed(Fault::new(Reason::NotRun, "it has not run yet")),
            );
        }
        let _ = self.fetcher.preload();
        if let Some(interruption) = self.interruption() {
            return untouched(task, interruption);
        }
        let reaction = task.reaction.clone();
        let (runner, cell) = (self.runner, self.cell);
        let on_output = |bytes: &[u8]| runner.tell(Event::Printed { cell, bytes });
        let pins = Pins::new(&reaction.pins, &self.fetcher, self.cancel).showing(&on_output);
        let written = catch_panic(|| {
            update(&mut task, &pins).and_then(|update| collect(&task, update, &pins))
        });
        let outcome = match (self.interruption(), written) {
            (None, Ok((outputs, edits))) => {
                return Reacted {
                    instance: task.instance,
                    edits,
                    outcome: Outcome::Made(outputs.into()),
                };
            }
            (None, Err(error)) => Outcome::Failed(fault(&error, pins.into_log())),
            (Some(interruption), _) => interruption,
        };
        // The instance's state may be half updated, so it is stopped.
        if let Some(instance) = task.instance.take() {
            stop(instance);
        }
        untouched(task, outcome)
    }
}

fn update(task: &mut UpdateTask, pins: &Pins<'_>) -> Result<Update> {
    let instance = match &mut task.instance {
        Some(instance) => instance,
        empty => {
            let mut instance = (task.reaction.make.call)();
            instance.start(pins)?;
            empty.insert(instance)
        }
    };
    let mut update = Update { changed: mem::take(&mut task.changed), ..Update::default() };
    instance.update(pins, &mut update)?;
    Ok(update)
}

/// All the outputs so far, and the last edit of each pin in the type of its cell.
fn collect(
    task: &UpdateTask,
    update: Update,
    pins: &Pins<'_>,
) -> Result<(Value, Vec<(usize, Value)>)> {
    let mut manifest = task.outputs.as_ref().map(Manifest::of).transpose()?.unwrap_or_default();
    for (name, value) in &update.outputs {
        value.check_size()?;
        manifest.insert(name.clone(), value.full_content())?;
    }
    let mut edits: Vec<(usize, Value)> = Vec::new();
    for (pin, value) in update.edits {
        let index = pins.index(&pin).ok().filter(|&index| task.reaction.is_edit[index]);
        let index = index.ok_or_else(|| invalid(format!("`{pin}` is not an edit pin")))?;
        let old = pins.fetcher.input(index)?;
        let load = |member| value.carried(member).or_else(|_| pins.load(member));
        let new = value.check_size().and_then(|()| convert(&value, old.kind(), &load));
        let new = new.map_err(|error| error.context(format!("the edit of `{pin}`")))?;
        edits.retain(|edit| edit.0 != index);
        // Writing the same in another layout is no edit, or two reactors could never agree.
        if canonical(new.clone())? != canonical(old)? {
            edits.push((index, new));
        }
    }
    Ok((manifest.to_value().carrying(update.outputs.into_iter().map(|output| output.1)), edits))
}

pub(super) fn stop(mut instance: Box<dyn React>) {
    let stopped = catch_panic(move || {
        instance.stop();
        Ok(())
    });
    if let Err(error) = stopped {
        tracing::warn!(%error, "a reactor failed to stop");
    }
}
