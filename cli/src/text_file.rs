//! The small text files that hold settings and secrets.

use std::env;
use std::path::Path;

use ringport_wire::{Code, Error, Result, Token};

/// The largest file, in MiB. No setting needs as much, and it ends the reading of a device, such as
/// `/dev/zero`, that was named by mistake.
const MAX_MEBIBYTES: u64 = 1;

/// The text at `path`, whichever editor or shell saved it. `what` names it in errors.
pub(crate) fn read(path: &Path, what: &str) -> Result<String> {
    ringport_common::text_file::read(path, what, MAX_MEBIBYTES)
        .map_err(|why| Error::new(Code::Invalid, why))
}

/// The token at `path`.
pub(crate) fn token(path: &Path) -> Result<Token> {
    Token::new(read(path, "token file")?).map_err(|error| {
        let (path, cure) = (path.display(), "write one with `head -c 24 /dev/urandom | base64`");
        Error::new(error.code(), format!("`{path}`: {}; {cure}", error.message()))
    })
}

/// The password in the file at `path`, or else in the environment's `variable`.
pub(crate) fn password(path: Option<&Path>, variable: &str) -> Result<Option<String>> {
    match path {
        Some(path) => Ok(Some(read(path, "password file")?.trim_end_matches('\n').into())),
        None => Ok(env::var(variable).ok().filter(|it| !it.is_empty())),
    }
}
