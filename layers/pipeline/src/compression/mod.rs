//! Stages that compress.
//!
//! Both leave a message as it is unless it shrinks, and refuse one that would inflate past the
//! session's limit before doing any work on it. They work on a message of up to 16 KiB on the
//! calling thread, and on a larger one on threads of their own, which end with the session.
//!
//! ```
//! use ringport_pipeline::{Stages, compression};
//! # use {ringport_client::Client, ringport_endpoint::Server};
//!
//! # let folder = tempfile::tempdir().unwrap();
//! # let address = &folder.path().join("db").display().to_string();
//! let server = Server::builder().stages(compression::all()).listen(address)?;
//! let client = Client::builder().stages(Stages::from(compression::zstd())).connect(address)?;
//! assert_eq!(client.stages(), ["zstd"]);
//! # Ok::<(), ringport_wire::Error>(())
//! ```

mod deflate;
mod trailer;
mod zstd;

use ringport_wire::{Code, Error, Result};

use super::{Kind, Stages};

/// Bytes in the largest message that is worked on by the calling thread, under its session's locks.
/// That takes a fraction of a millisecond.
const MAX_INLINE_LEN: usize = 16 << 10;

/// `deflate`, which keeps its context: a message can refer to the last 32 KiB of earlier ones.
///
/// That suits small messages that are alike. It also lets whoever can choose part of one message,
/// and see the sizes on the link, guess at secrets in the others.
pub fn deflate() -> Kind {
    Kind::new("deflate", |setup| Ok(deflate::Deflate::new(setup.max_len)))
}

/// `zstd`, which takes each message by itself, and compresses a large one on several cores.
pub fn zstd() -> Kind {
    Kind::new("zstd", |setup| Ok(zstd::Zstd::new(setup.max_len)))
}

/// Every kind, for a server to offer. A client should ask for one.
pub fn all() -> Stages {
    kinds().into_iter().collect()
}

/// The kind of this name, or `INVALID` with the names that there are.
pub fn by_name(name: &str) -> Result<Kind> {
    kinds().into_iter().find(|kind| kind.name() == name).ok_or_else(|| {
        let known = kinds().map(|kind| kind.name().to_owned()).join(" or ");
        Error::new(Code::Invalid, format!("unknown compression `{name}`; use {known}"))
    })
}

fn kinds() -> [Kind; 2] {
    [zstd(), deflate()]
}
