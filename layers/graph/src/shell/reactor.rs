//! A reactor made of scripts. Its state is its folder, which lasts from start to stop.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use ringport_common::sync::lock;
use ringport_common::text::printable;
use ringport_wire::{Error, Result};

use super::files::ResultReader;
use super::scratch::{self, ScratchFolder};
use super::{RESULT, command, process, variables, write_pins};
use crate::data::{Digest, Manifest};
use crate::operation::{Environment, Identity};
use crate::pins::{Cancel, JobLog, Pins};
use crate::plan::{React, Reactor, Update};

const EDIT: &str = "EDIT";
/// How long the script `stop` may take, since others wait for it.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Default)]
pub(crate) struct Scripts {
    pub(crate) start: Option<String>,
    pub(crate) update: String,
    pub(crate) stop: Option<String>,
    pub(crate) environment: Environment,
}

impl Scripts {
    /// The reactor that runs these scripts.
    pub(crate) fn into_reactor(self) -> Reactor {
        let (identity, environment) = (self.identity(), self.environment.clone());
        Reactor::new(move || ScriptReactor::new(self.clone())).scripted(identity, environment)
    }

    fn identity(&self) -> Identity {
        let mut digest = Digest::new("reactor");
        let scripts = [self.start.as_deref(), Some(&*self.update), self.stop.as_deref()];
        scripts.into_iter().for_each(|script| _ = digest.add(script.unwrap_or_default()));
        self.environment.iter().for_each(|(name, value)| _ = digest.add(name).add(value));
        Identity::Named(digest.finish())
    }
}

/// One running instance of a reactor that is made of scripts.
struct ScriptReactor {
    scripts: Scripts,
    folder: Result<ScratchFolder>,
}

impl ScriptReactor {
    fn new(scripts: Scripts) -> Self {
        Self { scripts, folder: ScratchFolder::new() }
    }

    /// Runs `script` on fresh copies of all the pins, beside an empty `RESULT` and `EDIT`.
    fn run(&self, script: &str, pins: &Pins<'_>, changed: &[String]) -> Result<&ScratchFolder> {
        let folder = self.folder.as_ref().map_err(Error::clone)?;
        let mut stale = pins.names().iter().map(String::as_str).chain([RESULT, EDIT]);
        stale
            .try_for_each(|name| scratch::remove(&folder.join(name)))
            .and_then(|()| {
                [RESULT, EDIT].iter().try_for_each(|it| std::fs::create_dir(folder.join(it)))
            })
            .map_err(|cause| Error::system("prepare the reactor's folder", cause))?;
        write_pins(folder, pins)?;
        let mut command = command(script.as_bytes(), folder, &self.scripts.environment)?;
        command.envs(variables(folder, pins)?).env("CHANGED", changed.join(" "));
        process::run(&mut command, folder, pins.cancel, &|bytes| pins.write_log(bytes), None)
            .map(|()| folder)
    }
}

impl React for ScriptReactor {
    fn start(&mut self, pins: &Pins<'_>) -> Result<()> {
        if let Some(script) = &self.scripts.start {
            self.run(script, pins, &[])?;
        }
        Ok(())
    }

    fn update(&mut self, pins: &Pins<'_>, update: &mut Update) -> Result<()> {
        let folder = self.run(&self.scripts.update, pins, update.changed())?;
        let mut reader = ResultReader::new(pins, false);
        let outputs = reader.read(&folder.join(RESULT))?;
        let outputs = outputs.ok_or_else(|| Error::failed("the script has removed RESULT"))?;
        for (name, member) in Manifest::of(&outputs)? {
            update.outputs.push((name, outputs.carried(member)?));
        }
        let edits = std::fs::read_dir(folder.join(EDIT))
            .map_err(|cause| Error::system("read EDIT", cause))?;
        for entry in edits.flatten() {
            let value = reader.read(&entry.path())?;
            update
                .edits
                .extend(value.map(|value| (entry.file_name().to_string_lossy().into(), value)));
        }
        Ok(())
    }

    fn stop(&mut self) {
        let (Some(script), Ok(folder)) = (&self.scripts.stop, &self.folder) else { return };
        let log = Mutex::<JobLog>::default();
        let stopped = command(script.as_bytes(), folder, &self.scripts.environment).and_then(
            |mut command| {
                process::run(
                    &mut command,
                    folder,
                    &Cancel::default(),
                    &|bytes| lock(&log).write(bytes),
                    Some(STOP_TIMEOUT),
                )
            },
        );
        if let Err(error) = stopped {
            let log = log
                .into_inner()
                .unwrap_or_else(PoisonError::into_inner)
                .finish()
                .unwrap_or_default();
            tracing::warn!(%error, log = %printable(&log), "a reactor failed to stop");
        }
    }
}
