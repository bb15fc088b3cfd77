//! How a job gets bytes: from its inputs, then from memory, then from the stores outside memory.

use std::sync::OnceLock;

use ringport_wire::{Code, Error, Result};

use crate::data::{Buffer, Checksum, Content, Value};

/// Looks up the bytes that have a checksum.
pub(crate) type FindBuffer<'a> = &'a (dyn Fn(&Checksum) -> Option<Buffer> + Sync);

/// One input of a job.
pub(crate) struct Operand {
    pub(crate) content: Content,
    /// The bytes, if they are in memory.
    pub(crate) buffer: Option<Buffer>,
}

/// Loads the bytes of a job's inputs and of their members, and notes any that are missing.
pub(crate) struct Fetcher<'a> {
    pub(crate) inputs: &'a [Operand],
    /// Looks in memory, and then in the stores.
    find: FindBuffer<'a>,
    /// Every input's bytes, if some had to be loaded.
    loaded: OnceLock<Vec<Buffer>>,
    /// The first checksum whose bytes could not be found.
    missing: OnceLock<Checksum>,
}

impl<'a> Fetcher<'a> {
    pub(crate) fn new(inputs: &'a [Operand], find: FindBuffer<'a>) -> Self {
        Self { inputs, find, loaded: OnceLock::new(), missing: OnceLock::new() }
    }

    /// The size of the inputs, if they are all in memory.
    pub(crate) fn bytes_in_memory(&self) -> Option<usize> {
        self.inputs.iter().map(|input| input.buffer.as_ref().map(|buffer| buffer.len())).sum()
    }

    /// Loads every input, so that no user's code starts and then finds one missing.
    pub(crate) fn preload(&self) -> Result<()> {
        if self.bytes_in_memory().is_none() {
            let buffers =
                (0..self.inputs.len()).map(|index| Ok(self.input(index)?.buffer().clone()));
            let _ = self.loaded.set(buffers.collect::<Result<_>>()?);
        }
        Ok(())
    }

    pub(crate) fn input(&self, index: usize) -> Result<Value> {
        let Operand { content, buffer } = &self.inputs[index];
        match buffer.as_ref().or_else(|| self.loaded.get()?.get(index)) {
            Some(buffer) => Ok(Value::known(*content, buffer.clone())),
            None => self.load(*content),
        }
    }

    pub(crate) fn load(&self, content: Content) -> Result<Value> {
        let checksum = &content.checksum;
        (self.find)(checksum).map(|buffer| Value::known(content, buffer)).ok_or_else(|| {
            let _ = self.missing.set(*checksum);
            Error::new(Code::NotFound, format!("no store has the bytes of {checksum}"))
        })
    }

    /// The first checksum whose bytes could not be found, if there was one.
    pub(crate) fn missing(&self) -> Option<Checksum> {
        self.missing.get().copied()
    }
}
