//! The bodies of typed calls in JSON.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Code, Error, Result};

/// Encodes `value` as compact JSON.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>> {
    serde_json::to_vec(value)
        .map_err(|cause| Error::new(Code::Invalid, format!("cannot encode the value: {cause}")))
}

/// Decodes JSON that is nested less than 128 deep.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    serde_json::from_slice(bytes).map_err(|cause| {
        let expected = std::any::type_name::<T>();
        Error::new(Code::Invalid, format!("the message is not a `{expected}` in JSON: {cause}"))
    })
}
