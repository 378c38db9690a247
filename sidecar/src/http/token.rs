//! The bearer tokens that applications may show. A file holds one a line, so that an old and a
//! new one can both be valid during a rotation.

use std::fmt;
use std::path::Path;

use subtle::ConstantTimeEq;

use crate::tls::reload::{Reloaded, Secret, SecretError};

/// Never empty.
pub struct Tokens(Vec<String>);

impl Tokens {
    pub fn follow(path: &Path) -> Result<Reloaded<Self>, SecretError> {
        Reloaded::start("token file", [path.to_owned()], |[file]| Self::parse(file))
    }

    pub fn parse(file: &Secret) -> Result<Self, SecretError> {
        let lines = file.text.lines().map(str::trim).filter(|line| !line.is_empty());
        let tokens: Vec<_> = lines.map(str::to_owned).collect();
        if tokens.is_empty() {
            return Err(file.unusable("it holds no token; make one with `openssl rand -hex 32`"));
        }
        // This also keeps a comment from becoming a token that anyone could guess.
        if tokens
            .iter()
            .any(|token| token.starts_with('#') || !token.bytes().all(|byte| byte.is_ascii_graphic()))
        {
            return Err(
                file.unusable("each line must be one token of printable ASCII, without spaces or comments")
            );
        }
        Ok(Self(tokens))
    }

    pub fn first(&self) -> &str {
        &self.0[0]
    }

    pub fn accepts(&self, shown: &[u8]) -> bool {
        self.0.iter().fold(false, |found, token| found | bool::from(token.as_bytes().ct_eq(shown)))
    }
}

impl fmt::Debug for Tokens {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Tokens").finish_non_exhaustive()
    }
}
