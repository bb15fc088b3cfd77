//! How a job gets bytes: from its inputs, then from memory, then from the stores outside memory.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::OnceLock;

use ringport_wire::{Code, Error, Result};

use crate::data::{Buffer, Checksum, FullContent, Type, Value};
use crate::disk::stream;

/// Memory and the stores, as a job uses them.
pub(crate) trait Storage: Sync {
    fn find(&self, checksum: &Checksum) -> Option<Buffer>;

    /// How many bytes `checksum` has, if they are in a file on this machine.
    fn len_on_disk(&self, checksum: &Checksum) -> Option<u64>;

    /// Writes the bytes of `checksum` into an empty file, and returns whether they were found.
    fn copy(&self, checksum: &Checksum, to: &File) -> io::Result<bool>;

    /// Puts the file at `path` in the state folder, and returns it as it is there. `None` if there
    /// is no folder that can take it.
    fn adopt(&self, path: &Path, is_movable: bool) -> Option<(Checksum, File)>;
}

/// One input of a job.
pub(crate) struct Operand {
    pub(crate) content: FullContent,
    /// The bytes, if they are in memory.
    pub(crate) buffer: Option<Buffer>,
}

/// Loads the bytes of a job's inputs and of their members, and notes any that are missing.
pub(crate) struct Fetcher<'a> {
    pub(crate) inputs: &'a [Operand],
    pub(crate) storage: &'a dyn Storage,
    /// The bytes of the inputs that have been loaded.
    loaded: OnceLock<Vec<Option<Buffer>>>,
    /// The first checksum whose bytes could not be found.
    missing: OnceLock<Checksum>,
}

impl<'a> Fetcher<'a> {
    pub(crate) fn new(inputs: &'a [Operand], storage: &'a dyn Storage) -> Self {
        Self { inputs, storage, loaded: OnceLock::new(), missing: OnceLock::new() }
    }

    /// The size of the inputs, if they are all in memory.
    pub(crate) fn bytes_in_memory(&self) -> Option<usize> {
        self.inputs.iter().map(|input| input.buffer.as_ref().map(|buffer| buffer.len())).sum()
    }

    /// Loads every input, so that no user's code starts and then finds one missing.
    pub(crate) fn preload(&self) -> Result<()> {
        self.load_inputs(|_| true)
    }

    /// The same for a script, whose inputs are copied from any file that has them.
    pub(crate) fn locate(&self) -> Result<()> {
        self.load_inputs(|input| {
            input.kind == Type::Deep || self.storage.len_on_disk(&input.checksum).is_none()
        })
    }

    fn load_inputs(&self, is_wanted: impl Fn(FullContent) -> bool) -> Result<()> {
        if self.bytes_in_memory().is_none() {
            let load = |input: &Operand| {
                let is_wanted = input.buffer.is_none() && is_wanted(input.content);
                is_wanted.then(|| Ok(self.load(input.content)?.buffer().clone())).transpose()
            };
            let _ = self.loaded.set(self.inputs.iter().map(load).collect::<Result<_>>()?);
        }
        Ok(())
    }

    pub(crate) fn input(&self, index: usize) -> Result<Value> {
        let content = self.inputs[index].content;
        self.in_hand(index)
            .map_or_else(|| self.load(content), |it| Ok(Value::known(content, it.clone())))
    }

    /// The bytes of an input, if the job has them already.
    pub(crate) fn in_hand(&self, index: usize) -> Option<&Buffer> {
        self.inputs[index].buffer.as_ref().or_else(|| self.loaded.get()?[index].as_ref())
    }

    pub(crate) fn load(&self, content: FullContent) -> Result<Value> {
        let buffer =
            self.storage.find(&content.checksum).ok_or_else(|| self.note_missing(content))?;
        Ok(Value::known(content, buffer))
    }

    /// Writes the bytes of `content` into an empty file. If it is an input, `index` says which.
    pub(crate) fn copy(&self, content: FullContent, index: Option<usize>, to: &File) -> Result<()> {
        let copied = match index.and_then(|index| self.in_hand(index)) {
            Some(buffer) => stream::write(buffer, to).map(|()| true),
            None => self.storage.copy(&content.checksum, to),
        };
        let is_found = copied.map_err(|cause| Error::system("write a file", cause))?;
        if is_found { Ok(()) } else { Err(self.note_missing(content)) }
    }

    fn note_missing(&self, FullContent { checksum, .. }: FullContent) -> Error {
        let _ = self.missing.set(checksum);
        Error::new(Code::NotFound, format!("no store has the bytes of {checksum}"))
    }

    /// The first checksum whose bytes could not be found, if there was one.
    pub(crate) fn missing(&self) -> Option<Checksum> {
        self.missing.get().copied()
    }
}
