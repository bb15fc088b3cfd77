//! Metadata as Python has it: pairs of a name and a value, which is `bytes` if the name ends in `-bin`.

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyList, PyString};
use ringport::{Metadata, Result};

use crate::error::OrRaise;

/// Calls `add` with each name and value in the iterable `pairs`.
pub(crate) fn for_each_pair(
    pairs: &Bound<'_, PyAny>,
    mut add: impl FnMut(&str, &[u8]) -> Result<()>,
) -> PyResult<()> {
    let mistake = || PyTypeError::new_err("metadata is pairs of a str and a str or bytes");
    for pair in pairs.try_iter().map_err(|_| mistake())? {
        let pair = pair?;
        let [name, value]: [Bound<'_, PyAny>; 2] = Some(&pair)
            .filter(|it| !it.is_instance_of::<PyString>())
            .and_then(|it| it.extract().ok())
            .ok_or_else(mistake)?;
        let [name, value] = [&name, &value].map(|part| match part.cast::<PyString>() {
            Ok(text) => text.to_str().map(str::as_bytes),
            Err(_) => part.cast::<PyBytes>().map(|bytes| bytes.as_bytes()).map_err(|_| mistake()),
        });
        add(&String::from_utf8_lossy(name?), value?).or_raise(pairs.py())?;
    }
    Ok(())
}

/// The metadata of the argument `pairs`.
pub(crate) fn gather(pairs: Option<&Bound<'_, PyAny>>) -> PyResult<Metadata> {
    let mut metadata = Metadata::default();
    if let Some(pairs) = pairs {
        for_each_pair(pairs, |name, value| metadata.add(name, value))?;
    }
    Ok(metadata)
}

pub(crate) fn to_pairs<'a, 'py>(
    py: Python<'py>,
    entries: impl Iterator<Item = (&'a str, &'a [u8])>,
) -> PyResult<Bound<'py, PyList>> {
    let pairs = PyList::empty(py);
    for (name, value) in entries {
        match Metadata::is_binary(name) {
            true => pairs.append((name, PyBytes::new(py, value)))?,
            false => pairs.append((name, String::from_utf8_lossy(value)))?,
        }
    }
    Ok(pairs)
}

/// An answer's headers and trailers, or `None` if it has neither.
pub(crate) fn of_answer<'py>(
    py: Python<'py>,
    headers: &Metadata,
    trailers: &Metadata,
) -> PyResult<Option<(Bound<'py, PyList>, Bound<'py, PyList>)>> {
    if headers.is_empty() && trailers.is_empty() {
        return Ok(None);
    }
    Ok(Some((to_pairs(py, headers.iter())?, to_pairs(py, trailers.iter())?)))
}

/// Becomes a list of pairs.
pub(crate) struct Pairs(pub(crate) Metadata);

impl<'py> IntoPyObject<'py> for Pairs {
    type Target = PyList;
    type Output = Bound<'py, PyList>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        to_pairs(py, self.0.iter())
    }
}
