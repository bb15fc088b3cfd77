//! A job's way to bytes: what it was handed, then memory, then the stores outside.

use std::sync::OnceLock;

use ringport_wire::{Code, Error, Result};

use crate::data::{Buffer, Checksum, Content, Manifest, Type, Value};
use crate::job::{Operand, Outcome};
use crate::status::{Fault, Reason};
use crate::store::Store;

pub(crate) type InMemory<'a> = &'a (dyn Fn(&Checksum) -> Option<Buffer> + Sync);

pub(super) struct Fetcher<'a> {
    pub(super) inputs: &'a [Operand],
    memory: InMemory<'a>,
    store: &'a Store,
    /// Every input's bytes, if some had to be loaded.
    loaded: OnceLock<Vec<Buffer>>,
    /// The first bytes that were nowhere.
    missing: OnceLock<Checksum>,
}

impl<'a> Fetcher<'a> {
    pub(super) fn new(inputs: &'a [Operand], memory: InMemory<'a>, store: &'a Store) -> Self {
        Self { inputs, memory, store, loaded: OnceLock::new(), missing: OnceLock::new() }
    }

    /// The size of the inputs, if they are all in memory.
    pub(super) fn bytes_in_memory(&self) -> Option<usize> {
        self.inputs.iter().map(|input| input.buffer.as_ref().map(|buffer| buffer.len())).sum()
    }

    /// Loads every input, so that no user's code starts and then finds one missing.
    pub(super) fn preload(&self) -> Result<()> {
        if self.bytes_in_memory().is_none() {
            let buffers =
                (0..self.inputs.len()).map(|index| Ok(self.input(index)?.buffer().clone()));
            let _ = self.loaded.set(buffers.collect::<Result<_>>()?);
        }
        Ok(())
    }

    pub(super) fn input(&self, index: usize) -> Result<Value> {
        let Operand { content, buffer } = &self.inputs[index];
        match buffer.as_ref().or_else(|| self.loaded.get()?.get(index)) {
            Some(buffer) => Ok(Value::known(*content, buffer.clone())),
            None => self.load(*content),
        }
    }

    pub(super) fn load(&self, content: Content) -> Result<Value> {
        let checksum = &content.checksum;
        let buffer = (self.memory)(checksum).or_else(|| Some(self.store.load(checksum)?.0));
        buffer.map(|buffer| Value::known(content, buffer)).ok_or_else(|| {
            let _ = self.missing.set(*checksum);
            Error::new(Code::NotFound, format!("no store has the bytes of {checksum}"))
        })
    }

    /// If some bytes were missing, the outcome that names the input which should have had them.
    pub(super) fn blame(&self) -> Option<Outcome> {
        let wanted = *self.missing.get()?;
        let lacks = |(index, input): (usize, &Operand)| {
            let holder = input.content;
            let lost = |wanted| Outcome::Missing { holder, wanted };
            if holder.checksum == wanted {
                return Some(lost(wanted));
            }
            // Its list of members may have gone too, since it was parsed.
            match (holder.kind == Type::Deep).then(|| self.input(index))? {
                Ok(deep) => {
                    let manifest = Manifest::of(&deep).ok()?;
                    manifest.iter().any(|member| member.1.checksum == wanted).then(|| lost(wanted))
                }
                Err(_) => Some(lost(holder.checksum)),
            }
        };
        Some(match self.inputs.iter().enumerate().find_map(lacks) {
            Some(missing) => missing,
            None => Outcome::Failed(Fault::new(
                Reason::Lost,
                format!("no store has the bytes of {wanted}"),
            )),
        })
    }
}
