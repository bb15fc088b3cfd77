//! The values that were parsed last, so that a thousand paths into one value parse it once.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use ringport_common::sync::lock;
use ringport_wire::Result;

use crate::data::{FullContent, Value};
use crate::limits::{PARSED_BYTES, PARSED_VALUES};

/// Parsed values, with the most recently used first.
#[derive(Default)]
pub(crate) struct ParseCache(Mutex<VecDeque<Entry>>);

struct Entry {
    content: FullContent,
    len: usize,
    form: Arc<dyn Any + Send + Sync>,
}

impl ParseCache {
    /// `content` as a `T`, which is loaded and parsed only if it is not here.
    pub(super) fn get<T: Any + Send + Sync>(
        &self,
        content: FullContent,
        load: impl FnOnce() -> Result<Value>,
        parse: impl FnOnce(&Value) -> Result<T>,
    ) -> Result<Arc<T>> {
        let mut entries = lock(&self.0);
        let place = entries.iter().position(|it| it.content == content && it.form.is::<T>());
        if let Some(entry) = place.and_then(|place| entries.remove(place)) {
            let form = Arc::clone(&entry.form).downcast().expect("its type was checked");
            entries.push_front(entry);
            return Ok(form);
        }
        drop(entries);

        let value = load()?;
        let form = Arc::new(parse(&value)?);
        let mut entries = lock(&self.0);
        entries.push_front(Entry {
            content,
            len: value.as_bytes().len(),
            form: Arc::clone(&form) as _,
        });
        let sizes = entries.iter().skip(1).scan(0, |sum, entry| {
            *sum += entry.len;
            Some(*sum)
        });
        let kept = 1 + sizes.take(PARSED_VALUES - 1).take_while(|&sum| sum <= PARSED_BYTES).count();
        entries.truncate(kept);
        Ok(form)
    }
}
