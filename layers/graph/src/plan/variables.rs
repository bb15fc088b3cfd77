//! The names and values that a script's pins and variables may have.

use ringport_wire::Result;

use super::input::check_pin;
use crate::data::invalid;
use crate::operation::{Environment, Program, Work};

/// Checks a job that a peer has sent, as a [`Transformer`](super::Transformer) is checked.
pub(crate) fn check_work(work: &Work) -> Result<()> {
    work.pins.iter().try_for_each(|pin| check_pin(pin))?;
    match &work.code {
        Program::Shell(environment) => check_variables(&work.pins, environment),
        _ => Ok(()),
    }
}

/// Checks a script's variables, and that no pin has the name of one that the script relies on. A
/// cell's value must never become the `PATH` or the start-up file of the shell.
pub(super) fn check_variables(pins: &[String], environment: &Environment) -> Result<()> {
    for (name, value) in environment {
        check_pin(name)?;
        if value.contains('\0') {
            return Err(invalid(format!("the variable `{name}` holds a NUL character")));
        }
    }
    match pins.iter().find(|pin| is_reserved(pin) || environment.contains_key(*pin)) {
        Some(pin) => Err(invalid(format!(
            "the pin `{pin}` has the name of a variable that the script relies on; rename it"
        ))),
        None => Ok(()),
    }
}

/// Whether a pin of this name would be taken for something else, by bash, libc or the code that runs scripts.
fn is_reserved(pin: &str) -> bool {
    const NAMES: &str = "_ CDPATH CHANGED EDIT ENV EUID EXECIGNORE FUNCNAME GCONV_PATH GLIBC_TUNABLES \
        GLOBIGNORE GROUPS HOME IFS LINENO LOCPATH OLDPWD OPTIND PATH PIPESTATUS POSIXLY_CORRECT PPID \
        PS4 PWD RANDOM RESULT SECONDS SHELLOPTS SHLVL SSH_CLIENT TMPDIR UID";
    NAMES.split(' ').any(|name| name == pin)
        || ["BASH", "LD_", "LC_"].iter().any(|it| pin.starts_with(it))
}
