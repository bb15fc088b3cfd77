//! `ringport graph set`.

use std::fs::File;
use std::io::{self, Read};
use std::time::Duration;

use ringport_graph::{Checksum, Client, Content, Edit, Status, Type, Value};
use ringport_wire::{Code, Deadline, Error};

use super::{connect, explain_timeout, settle};
use crate::connect::Connection;
use crate::failure::{Failure, Outcome};
use crate::graph::flags::assignment;
use crate::values::positive_duration;

const STDIN: &str = "-";
/// The most bytes that are read from a file, which is the size of the largest value.
const MAX_FILE: u64 = 1 << 30;

const NOTES: &str = "\
All of it is one change, made whole or not at all. A value is parsed as its cell's type. At a path \
it is JSON if it parses as that, and otherwise a string. In place of a string, a number or a \
boolean stays a string.

Examples:
  ringport graph set db n=5 config.name=test --wait
  ringport graph set db n 5
  sort words.txt | ringport graph set db words
  ringport graph set db n=6 --if n=$(ringport graph get db n --checksum)";

#[derive(Debug, clap::Args)]
#[command(after_help = NOTES)]
pub(in crate::graph) struct Options {
    /// Where the graph is served, such as db or db,tcp://127.0.0.1:7400
    address: String,

    /// Cells, or paths in them, and their values. One CELL alone gets all of stdin
    #[arg(value_name = "CELL=VALUE", allow_negative_numbers = true)]
    #[arg(required_unless_present_any = ["file", "unset"])]
    words: Vec<String>,

    /// Set CELL to what is in FILE, or in stdin for -. May be repeated
    #[arg(long, value_name = "CELL=FILE", value_parser = assignment)]
    file: Vec<(String, String)>,

    /// First make a cell void, or take away what is at a path. May be repeated
    #[arg(long, value_name = "CELL")]
    unset: Vec<String>,

    /// Set nothing unless CELL has this checksum, or is void for `void`. May be repeated
    #[arg(long = "if", value_name = "CELL=CHECKSUM", value_parser = condition)]
    conditions: Vec<(String, Option<Checksum>)>,

    /// Then wait until no cell is pending
    #[arg(long)]
    wait: bool,

    /// Fail after this long. A change that has been made stays [default: no limit]
    #[arg(long, value_name = "TIME", value_parser = positive_duration)]
    timeout: Option<Duration>,

    #[command(flatten)]
    connection: Connection,
}

pub(in crate::graph) fn run(options: &Options) -> Outcome {
    let (mut files, is_accessor) = (options.file.clone(), |word| assignment(word).is_err());
    let texts = match &options.words[..] {
        [accessor] if is_accessor(accessor) => {
            files.push((accessor.clone(), STDIN.into()));
            Vec::new()
        }
        [accessor, text] if is_accessor(accessor) => vec![(accessor.clone(), text.clone())],
        words => {
            let mistake = |word, cure| Failure::Usage(format!("`{word}` sets nothing; {cure}"));
            let parse = |word| assignment(word).map_err(|cure| mistake(word, cure));
            words.iter().map(String::as_str).map(parse).collect::<Outcome<_>>()?
        }
    };
    if files.iter().filter(|(_, path)| path == STDIN).count() > 1 {
        return Err(Failure::Usage("only one value can come from stdin".into()));
    }

    let client = connect(&options.connection, &options.address)?;
    let mut edit = options.unset.iter().fold(Edit::new(), |edit, accessor| edit.unset(accessor));
    edit = texts.iter().fold(edit, |edit, (accessor, text)| match parent(accessor) {
        Some(_) => edit.set_text(accessor, text),
        None => edit.set(accessor, Value::text(text)),
    });
    for (accessor, path) in &files {
        edit = edit.set(accessor, value_from_file(&client, accessor, read(path)?));
    }
    edit =
        options.conditions.iter().fold(edit, |edit, (accessor, sum)| edit.only_if(accessor, *sum));
    let deadline = Deadline::after(options.timeout);
    client
        .commit_timeout(edit, options.timeout.unwrap_or(Duration::MAX))
        .map_err(|error| explain_timeout(error, "the change may be made, but is not confirmed"))?;
    if options.wait { settle(&client, deadline.remaining()) } else { Ok(()) }
}

/// The cell of an accessor that has a path.
fn parent(accessor: &str) -> Option<&str> {
    accessor.split_once(['.', '[']).map(|(cell, _)| cell)
}

/// The value for the `bytes` of a file. A whole cell or a member of a deep cell gets them as they
/// are. At any other path, they are JSON if they parse as that.
fn value_from_file(client: &Client, accessor: &str, bytes: Vec<u8>) -> Value {
    let value = Value::bytes(bytes);
    match parent(accessor).map(|cell| client.status(cell)) {
        None | Some(Ok(Status::Ready(Content { kind: Type::Deep, .. }))) => value,
        Some(_) => value.convert(Type::Json).unwrap_or(value),
    }
}

fn read(path: &str) -> Outcome<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = match path {
        STDIN => io::stdin().take(MAX_FILE + 1).read_to_end(&mut bytes),
        _ => File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes)),
    };
    if read.map_err(|cause| Error::system(format_args!("read `{path}`"), cause))? as u64 > MAX_FILE
    {
        let cure = "split it into the members of a deep cell";
        return Err(Failure::new(Code::TooLarge, format!("`{path}` is over 1 GiB; {cure}")));
    }
    Ok(bytes)
}

fn condition(text: &str) -> Result<(String, Option<Checksum>), &'static str> {
    let cure = "write a cell, `=`, and `void` or what `graph get --checksum` prints";
    match assignment(text).map_err(|_| cure)? {
        (accessor, word) if word == "void" => Ok((accessor, None)),
        (accessor, word) => {
            Ok((accessor, Some(word.parse::<Content>().map_err(|_| cure)?.checksum)))
        }
    }
}
