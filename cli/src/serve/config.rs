//! The config file of `serve`.
//!
//! Each key is turned into the flag of the same name and parsed as that, so the file and the
//! command line cannot drift apart.

use std::collections::HashSet;
use std::ffi::OsString;
use std::path::Path;

use clap::{Arg, ArgAction, Args, Command, FromArgMatches};
use ringport_wire::address::{self, Entry};
use ringport_wire::{Code, Error, Result};
use toml::de::{DeTable, DeValue};

use super::Options;
use crate::failure::one_line;
use crate::text_file;

const ADDRESS: &str = "address";

/// The settings in the file at `path`.
pub(super) fn read(path: &Path) -> Result<Options> {
    let text = text_file::read(path, "config file")?;
    parse(&text, path.parent().unwrap_or(path)).map_err(|(offset, mistake)| {
        let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        Error::new(Code::Invalid, format!("`{}`, line {line}: {mistake}", path.display()))
    })
}

/// Parses a config file that lies in `folder`. An error is the offset in `text` of the first
/// mistake, and its description.
fn parse(text: &str, folder: &Path) -> Result<Options, (usize, String)> {
    let table = DeTable::parse(text).map_err(|error| {
        let cure = r#"write `key = value` once a key, with text in quotes: max-message = "1MiB""#;
        (error.span().map_or(0, |span| span.start), format!("{}; {cure}", error.message()))
    })?;
    let mut settings: Vec<_> = table.get_ref().iter().collect();
    settings.sort_by_key(|(key, _)| key.span().start);

    let flags = Options::augment_args(Command::new("serve").no_binary_name(true));
    let (mut options, mut seen) = (Options::default(), HashSet::new());
    for (key, value) in settings {
        let (written, value) = (key.get_ref(), value.get_ref());
        let mistake = |mistake| (key.span().start, mistake);
        if value.is_table() {
            return Err(mistake(format!("the file has no sections; take `{written}` away")));
        }
        let flag = flag_for(&flags, written).map_err(mistake)?;
        if !seen.insert(flag.get_id()) {
            return Err(mistake(format!("`{written}` is set twice; keep one")));
        }
        words(flag, value, folder)
            .and_then(|words| set(&mut options, &flags, words))
            .map_err(|cause| mistake(format!("bad value for `{written}`: {cause}")))?;
    }
    Ok(options)
}

fn key_of(flag: &Arg) -> &str {
    flag.get_long().unwrap_or(ADDRESS)
}

fn flag_for<'a>(flags: &'a Command, written: &str) -> Result<&'a Arg, String> {
    let key = written.replace('_', "-");
    if key == "verbose" {
        return Err(r#"`verbose` is only short for a level; write log-level = "info""#.into());
    }
    if let Some(error) = crate::left_out::explain(&format!("--{key}")) {
        return Err(error.message().into());
    }
    let known = flags.get_arguments().filter(|flag| !matches!(key_of(flag), "config" | "verbose"));
    let likeness = |flag: &Arg| strsim::jaro_winkler(key_of(flag), &key.to_lowercase());
    match known.max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(flag) if key_of(flag) == key => Ok(flag),
        nearest => {
            let nearest = nearest.map_or(ADDRESS, key_of);
            Err(format!("unknown key `{written}`; the nearest is `{nearest}`"))
        }
    }
}

/// What the user would type to give `flag` this `value`.
fn words(flag: &Arg, value: &DeValue<'_>, folder: &Path) -> Result<Vec<OsString>, String> {
    let takes_list = flag.is_positional() || matches!(flag.get_action(), ArgAction::Append);
    let values: Vec<_> = match value.as_array() {
        Some(list) if takes_list => list.iter().map(|item| scalar(item.get_ref())).collect(),
        _ => vec![scalar(value)],
    };
    let values = values.into_iter().collect::<Result<Vec<_>, _>>()?;
    if flag.is_positional() {
        return Ok(vec!["--".into(), address_from(folder, &values.join(","))?.into()]);
    }
    let name = flag.get_value_names().and_then(|names| names.first());
    let word = |value: String| {
        let mut word = OsString::from(format!("--{}=", key_of(flag)));
        match name.filter(|_| !value.is_empty()).map(|name| name.as_str()) {
            Some("FILE" | "DIR") => word.push(folder.join(value)),
            Some("ADDRESS") => word.push(address_from(folder, &value)?),
            _ => word.push(value),
        }
        Ok(word)
    };
    values.into_iter().map(word).collect()
}

fn scalar(value: &DeValue<'_>) -> Result<String, String> {
    match value {
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Boolean(on) => Ok(on.to_string()),
        DeValue::Float(number) => Ok(number.as_str().into()),
        DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
            .map(|number| number.to_string())
            .map_err(|cause| cause.to_string()),
        _ => {
            Err(format!("write one text, number or boolean in place of this {}", value.type_str()))
        }
    }
}

/// `address`, with its relative paths starting at `folder`.
fn address_from(folder: &Path, address: &str) -> Result<String, String> {
    let anchor = |entry| match entry {
        Entry::Path(path) => match folder.join(path).to_str() {
            Some(path) if !path.contains(',') => Ok(path.to_owned()),
            _ => {
                Err("the file's folder cannot be part of an address; write an absolute path".into())
            }
        },
        entry => Ok(entry.to_string()),
    };
    let entries = address::parse(address).map_err(|error| error.message().to_owned())?;
    Ok(entries.into_iter().map(anchor).collect::<Result<Vec<_>, String>>()?.join(","))
}

fn set(options: &mut Options, flags: &Command, words: Vec<OsString>) -> Result<(), String> {
    let explain = |mistake: clap::Error| {
        let (value, cause) = (mistake.get(clap::error::ContextKind::InvalidValue), &mistake);
        match (value, std::error::Error::source(cause)) {
            (Some(value), Some(cure)) => format!("`{value}`; {cure}"),
            _ => one_line(mistake),
        }
    };
    let matches = flags.clone().try_get_matches_from(words).map_err(explain)?;
    options.update_from_arg_matches(&matches).map_err(explain)?;
    options.check_values().map_err(|error| error.message().to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flags() -> Command {
        Options::augment_args(Command::new("serve").no_binary_name(true))
    }

    #[test]
    fn a_file_means_what_the_same_flags_mean() {
        let text = r#"
            address = ["./db", "/run/db", "db", "tcp://[::1]:0"]
            token-file = "token"
            tls_key = "/etc/key"
            allow-uid = [1, "root"]
            allow-gid = []
            insecure = true
            no-board = false
            max-sessions = 1_000
            ring-size = 0x1000
            max-message = "1 MiB"
            idle-timeout = 2.5
            log-format = "json"
            state = "state"
            peer = ["./a,a", "b"]
            retry = true
        "#;
        let line = "conf/./db,/run/db,db,tcp://[::1]:0 --token-file conf/token --tls-key /etc/key \
            --allow-uid 1,root --insecure --no-board=false --max-sessions 1000 --ring-size 4KiB \
            --max-message 1048576 --idle-timeout 2500ms --log-format json \
            --state conf/state --peer conf/./a,a --peer b --retry";
        let typed = Options::from_arg_matches(&flags().get_matches_from(line.split(' '))).unwrap();
        assert_eq!(format!("{:?}", parse(text, "conf".as_ref()).unwrap()), format!("{typed:?}"));
    }

    #[test]
    fn the_packaged_example_has_every_key_and_each_is_valid() {
        let example = include_str!("../../../packaging/ringport.toml").replace("\n#", "\n");
        let settings: Vec<_> = example.lines().filter(|line| line.contains(" = ")).collect();
        parse(&settings.join("\n"), "".as_ref()).unwrap();
        let flags = flags();
        let keys = flags.get_arguments().filter(|flag| flag_for(&flags, key_of(flag)).is_ok());
        assert_eq!(settings.len(), keys.count());
    }
}
