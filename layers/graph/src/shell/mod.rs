//! Scripts, as transformers and as reactors.
//!
//! A value reaches a script as a file and as a variable, and is never a part of its text.

mod cleaner;
mod files;
mod process;
mod reactor;
mod scratch;

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::process::Command;

use ringport_wire::{Code, Error, Result};

pub(crate) use self::cleaner::Cleaner;
use self::files::ResultReader;
pub(crate) use self::reactor::Scripts;
use self::scratch::ScratchFolder;
use crate::data::{Type, Value};
use crate::limits::{MAX_SCRIPT, MAX_VARIABLE, MAX_VARIABLES};
use crate::operation::{Environment, MEMBER};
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
    command.envs(variables(&folder, pins)?);
    process::run(&mut command, &folder, pins.cancel, &|bytes| pins.write_log(bytes), None)?;
    ResultReader::new(pins, true).read(&folder.join(RESULT))?.ok_or_else(|| {
        Error::failed("the script wrote no file or folder named RESULT; end it with `> RESULT`")
    })
}

/// Gives the script its own copy of each pin, so that it can do to them what it likes.
fn write_pins(folder: &ScratchFolder, pins: &Pins<'_>) -> Result<()> {
    pins.names().iter().enumerate().try_for_each(|(index, pin)| {
        let written = files::write(&folder.join(pin), pins, index);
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
    command.env(process::MARK, folder.name());
    Ok(command)
}

/// The pins that are short text, which the script also gets as variables. Call it after
/// [`write_pins`].
fn variables<'a>(folder: &ScratchFolder, pins: &'a Pins<'_>) -> Result<Vec<(&'a str, OsString)>> {
    let (mut variables, mut room) = (Vec::new(), MAX_VARIABLES);
    for (index, pin) in pins.names().iter().enumerate() {
        let bytes = match pins.fetcher.in_hand(index) {
            _ if pins.fetcher.inputs[index].content.kind == Type::Deep => None,
            Some(buffer) => (buffer.len() <= MAX_VARIABLE).then(|| buffer.to_vec()),
            None => {
                let file = folder.join(pin);
                let read = |it: fs::Metadata| {
                    (it.len() <= MAX_VARIABLE as u64).then(|| fs::read(&file)).transpose()
                };
                fs::metadata(&file)
                    .and_then(read)
                    .map_err(|cause| Error::system("read a pin", cause))?
            }
        };
        if let Some(bytes) = bytes.filter(|it| !it.contains(&0) && (pin == MEMBER || str::from_utf8(it).is_ok()))
            // A variable also takes a `=`, a NUL and a pointer.
            && let Some(left) = room.checked_sub(pin.len() + bytes.len() + 10)
        {
            room = left;
            variables.push((pin.as_str(), OsString::from_vec(bytes)));
        }
    }
    Ok(variables)
}
