//! Scripts, as transformers and as reactors.
//!
//! A value reaches a script as a file and as a variable, and is never a part of its text.

pub(crate) mod files;
mod process;
mod reactor;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use ringport_wire::{Code, Error, Result};

use self::files::ScratchFolder;
pub(crate) use self::reactor::Scripts;
use crate::data::{Type, Value};
use crate::limits::{MAX_SCRIPT, MAX_VARIABLE, MAX_VARIABLES};
use crate::operation::Environment;
use crate::pins::Pins;

const RESULT: &str = "RESULT";
const DEFAULTS: [(&str, &str); 2] =
    [("PATH", "/usr/local/bin:/usr/bin:/bin"), ("LC_ALL", "C.UTF-8")];

/// Runs a transformer's script in a folder of its own, and reads its `RESULT`.
pub(super) fn transform(pins: &Pins<'_>, environment: &Environment) -> Result<Value> {
    let script = pins.fetcher.input(pins.names().len())?;
    let folder = ScratchFolder::new()?;
    write_pins(&folder, pins)?;
    let mut command = command(script.as_bytes(), &folder, environment)?;
    process::run(command.envs(variables(pins)?), pins.cancel, &pins.log, None)?;
    files::read(&folder.join(RESULT))?.ok_or_else(|| {
        Error::failed("the script wrote no file or folder named RESULT; end it with `> RESULT`")
    })
}

/// Gives the script its own copy of each pin, so that it can do to them what it likes.
fn write_pins(folder: &ScratchFolder, pins: &Pins<'_>) -> Result<()> {
    pins.names().iter().try_for_each(|pin| {
        let written =
            files::write(&folder.join(pin), &pins.value(pin)?, &|member| pins.load(member));
        written.map_err(|error| error.context(format!("the pin `{pin}`")))
    })
}

fn command(script: &[u8], folder: &ScratchFolder, environment: &Environment) -> Result<Command> {
    if script.len() > MAX_SCRIPT || script.contains(&0) {
        let message = format!(
            "a script is text of at most {MAX_SCRIPT} bytes; give a longer one as a pin, and run that"
        );
        return Err(Error::new(Code::TooLarge, message));
    }
    let mut command = Command::new(process::bash());
    command.args(["-euo", "pipefail", "-c", "--"]).arg(OsStr::from_bytes(script)).arg("script");
    command.current_dir(&**folder).env_clear().envs(DEFAULTS);
    command.env("HOME", &**folder).env("TMPDIR", &**folder).envs(environment);
    Ok(command)
}

/// The pins that are short text, which the script also gets as variables.
fn variables<'a>(pins: &'a Pins<'_>) -> Result<Vec<(&'a str, String)>> {
    let (mut variables, mut room) = (Vec::new(), MAX_VARIABLES);
    for pin in pins.names() {
        let value = pins.value(pin)?;
        let len = value.as_bytes().len();
        if len <= MAX_VARIABLE
            && value.kind() != Type::Deep
            && let Some(text) = value.as_str().ok().filter(|text| !text.contains('\0'))
            // A variable also takes a `=`, a NUL and a pointer.
            && let Some(left) = room.checked_sub(pin.len() + len + 10)
        {
            room = left;
            variables.push((pin.as_str(), text.to_owned()));
        }
    }
    Ok(variables)
}
