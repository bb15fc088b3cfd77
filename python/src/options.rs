//! Keyword arguments, checked one by one so that an error names its option.

use std::path::PathBuf;
use std::time::Duration;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use ringport::{Shutdown, Token};

use crate::buffer::Buffer;
use crate::error::{OrRaise, invalid, raise};

/// A length of time, given in seconds. Infinity is for ever.
#[derive(Clone, Copy)]
pub(crate) struct Seconds(pub(crate) Duration);

impl FromPyObject<'_, '_> for Seconds {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        match object.extract::<f64>()? {
            time @ 0.0.. => Ok(Self(Duration::try_from_secs_f64(time).unwrap_or(Duration::MAX))),
            time => Err(raise(
                object.py(),
                &invalid(format!("a time must be 0 or more seconds, not {time}")),
            )),
        }
    }
}

pub(crate) fn shutdown_mode(force: bool) -> Shutdown {
    if force { Shutdown::Forceful } else { Shutdown::Graceful }
}

/// The options that have not been taken yet. One that is `None` counts as not given.
pub(crate) struct Options<'py> {
    left: Bound<'py, PyDict>,
    known: Vec<&'static str>,
}

impl<'py> Options<'py> {
    pub(crate) fn new(given: &Bound<'py, PyDict>) -> PyResult<Self> {
        Ok(Self { left: given.copy()?, known: Vec::new() })
    }

    pub(crate) fn py(&self) -> Python<'py> {
        self.left.py()
    }

    pub(crate) fn take<T>(&mut self, name: &'static str) -> PyResult<Option<T>>
    where
        T: FromPyObjectOwned<'py>,
    {
        self.known.push(name);
        let value = self.left.call_method1("pop", (name, None::<bool>))?;
        value.extract::<Option<T>>().map_err(|cause| {
            let (py, cause): (_, PyErr) = (value.py(), cause.into());
            let message = format!("option `{name}`: {}", cause.value(py));
            match cause.is_instance_of::<PyTypeError>(py) {
                true => PyTypeError::new_err(message),
                false => raise(py, &invalid(message)),
            }
        })
    }

    /// Fails if one of these options was given, since it has no effect on `subject`.
    pub(crate) fn refuse(&self, names: &[&str], subject: &str) -> PyResult<()> {
        for name in names {
            if self.left.get_item(name)?.is_some_and(|value| !value.is_none()) {
                return Err(PyTypeError::new_err(format!("`{name}` does not apply to {subject}")));
            }
        }
        Ok(())
    }

    /// Passes the option to a builder's method, if it was given.
    pub(crate) fn apply<B, T>(
        &mut self,
        name: &'static str,
        builder: B,
        set: impl FnOnce(B, T) -> B,
    ) -> PyResult<B>
    where
        T: FromPyObjectOwned<'py>,
    {
        Ok(match self.take(name)? {
            Some(value) => set(builder, value),
            None => builder,
        })
    }

    /// The contents of the file that the option names.
    pub(crate) fn file(&mut self, name: &'static str) -> PyResult<Option<Vec<u8>>> {
        let read = |path: PathBuf| {
            let unreadable =
                |cause| invalid(format!("cannot read {name} `{}`: {cause}", path.display()));
            std::fs::read(&path).map_err(unreadable)
        };
        self.take(name)?.map(read).transpose().or_raise(self.left.py())
    }

    /// Refuses whatever is left.
    pub(crate) fn finish(self) -> PyResult<()> {
        let Some((stray, _)) = self.left.iter().next() else { return Ok(()) };
        let (stray, known) = (stray.repr()?, self.known.join(", "));
        Err(PyTypeError::new_err(format!("there is no option {stray}; there are {known}")))
    }
}

/// A token, given as `str` or as bytes.
pub(crate) struct TokenArgument(pub(crate) Token);

impl FromPyObject<'_, '_> for TokenArgument {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let token = match object.extract::<String>() {
            Ok(text) => Token::new(text),
            Err(_) => Token::new(&*object.extract::<Buffer>()?),
        };
        token.map(Self).or_raise(object.py())
    }
}
