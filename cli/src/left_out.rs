//! What a smaller build of the command lacks, and how to get it.

use ringport_wire::{Code, Error};

/// A cargo feature, whether this build has it, and the commands and flags that only it brings.
const PARTS: [(&str, bool, &str); 8] = [
    (
        "amqp",
        cfg!(feature = "amqp"),
        "--groups --groups-linger --groups-password-file --groups-prefix --groups-tls-ca",
    ),
    ("bench", cfg!(feature = "bench"), "bench"),
    ("completions", cfg!(feature = "completions"), "completions man"),
    ("compression", cfg!(feature = "compression"), "--compress"),
    (
        "graph",
        cfg!(feature = "graph"),
        "graph --graph --allow-jobs --disk --grace --jobs --memory --retry --set --state --peer --peer-insecure \
         --peer-tls-ca --peer-tls-cert --peer-tls-key --peer-token-file",
    ),
    ("groups", cfg!(feature = "groups"), "groups --groups-memory --groups-process-memory"),
    ("redis", cfg!(feature = "redis"), "--cache --cache-password-file"),
    ("top", cfg!(feature = "top"), "top"),
];

/// The error for a command or a flag, such as `--graph=FILE`, that this build would have with another feature.
pub(crate) fn explain(word: &str) -> Option<Error> {
    let name = word.split('=').next()?;
    let brings = |names: &str| names.split_whitespace().any(|known| known == name);
    let (feature, ..) =
        PARTS.into_iter().find(|(_, is_built, names)| !is_built && brings(names))?;
    Some(needs(&format!("`{name}`"), feature))
}

/// The error for `what`, which is part of `feature`.
pub(crate) fn needs(what: &str, feature: &str) -> Error {
    let cure = "build with the default features, or add";
    Error::new(
        Code::Invalid,
        format!("this build of the command leaves {what} out; {cure} `--features {feature}`"),
    )
}
