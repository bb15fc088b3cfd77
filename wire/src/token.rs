//! The shared secret that admits a TCP client.

use std::fmt;

use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use crate::limits::MAX_TOKEN;
use crate::{Code, Error, Result};

/// A shared secret. It compares in constant time and never prints.
///
/// ```
/// # use ringport_wire::Token;
/// let token = Token::new("a long random secret\n")?;
/// assert_eq!(token, Token::new("a long random secret")?);
/// assert_eq!(format!("{token:?}"), "Token(..)");
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone, Serialize, Deserialize)]
pub struct Token(Vec<u8>);

impl Token {
    /// The environment variable that both sides read when they are given no token.
    pub const VARIABLE: &str = "RINGPORT_TOKEN";

    /// A token of 1 to 1,024 bytes. White space around it, such as a file's last newline, is
    /// not part of it.
    pub fn new(secret: impl AsRef<[u8]>) -> Result<Self> {
        match secret.as_ref().trim_ascii() {
            [] => Err(Error::new(Code::Invalid, "the token is empty")),
            long if long.len() > MAX_TOKEN => {
                Err(Error::new(Code::Invalid, format!("the token is over {MAX_TOKEN} bytes long")))
            }
            secret => Ok(Self(secret.to_vec())),
        }
    }

    /// The token in [`Token::VARIABLE`], unless that is unset or empty.
    pub fn from_env() -> Result<Option<Self>> {
        let secret = std::env::var_os(Self::VARIABLE).filter(|secret| !secret.is_empty());
        let token = secret.map(|secret| Self::new(secret.as_encoded_bytes()));
        token.transpose().map_err(|error| error.context(Self::VARIABLE))
    }

    /// Tokens are compared at full length, so that the time taken does not give away the length.
    fn padded(&self) -> [u8; MAX_TOKEN] {
        std::array::from_fn(|index| self.0.get(index).copied().unwrap_or(0))
    }
}

impl PartialEq for Token {
    fn eq(&self, other: &Self) -> bool {
        (self.padded().ct_eq(&other.padded()) & self.0.len().ct_eq(&other.0.len())).into()
    }
}

impl Eq for Token {}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_secret_matches() {
        let token = Token::new("secret").unwrap();
        assert_eq!(token, Token::new(" secret\r\n").unwrap());
        for other in ["secre", "secret\0", "Secret"] {
            assert_ne!(token, Token::new(other).unwrap());
        }
    }

    #[test]
    fn empty_and_oversized_tokens_are_refused() {
        assert_eq!(Token::new("\n").unwrap_err().code(), Code::Invalid);
        assert_eq!(Token::new([b'x'; MAX_TOKEN + 1]).unwrap_err().code(), Code::Invalid);
    }

    #[test]
    fn a_token_never_prints() {
        assert_eq!(format!("{:?}", Token::new("secret").unwrap()), "Token(..)");
    }
}
