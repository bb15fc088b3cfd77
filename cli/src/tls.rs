//! TLS settings, from the PEM files that the user names.

use std::path::Path;

use ringport_tcp::{ClientTls, ServerTls};
use ringport_wire::{Error, Result};

use crate::text_file;

/// The files of a certificate chain and of its private key.
type Identity<'a> = (&'a Path, &'a Path);

/// With an `authority`, clients must show a certificate that it has signed.
pub(crate) fn server(identity: Identity<'_>, authority: Option<&Path>) -> Result<ServerTls> {
    let (certificate, key) = read_identity(identity)?;
    let tls = match authority {
        Some(path) => ServerTls::mutual(&certificate, &key, &read(path, "CA certificate")?),
        None => ServerTls::new(&certificate, &key),
    };
    tls.map_err(|error| with_files(&error, Some(identity), authority))
}

pub(crate) fn client(authority: &Path, identity: Option<Identity<'_>>) -> Result<ClientTls> {
    let trusted = read(authority, "CA certificate")?;
    let tls = match identity.map(read_identity).transpose()? {
        Some((certificate, key)) => ClientTls::mutual(&certificate, &key, &trusted),
        None => ClientTls::new(&trusted),
    };
    tls.map_err(|error| with_files(&error, identity, Some(authority)))
}

fn read_identity((certificate, key): Identity<'_>) -> Result<(Vec<u8>, Vec<u8>)> {
    Ok((read(certificate, "certificate")?, read(key, "key")?))
}

fn read(path: &Path, what: &str) -> Result<Vec<u8>> {
    text_file::read(path, &format!("PEM {what}")).map(String::into_bytes)
}

/// Adds the paths of the files to `error`, which only says which certificate or key is wrong.
fn with_files(error: &Error, identity: Option<Identity<'_>>, authority: Option<&Path>) -> Error {
    let own = identity.into_iter().flat_map(|(chain, key)| [("certificate", chain), ("key", key)]);
    let files = own.chain(authority.map(|path| ("CA certificate", path)));
    let files: Vec<_> = files.map(|(what, path)| format!("{what} `{}`", path.display())).collect();
    Error::new(error.code(), format!("{} ({})", error.message(), files.join(", ")))
}
