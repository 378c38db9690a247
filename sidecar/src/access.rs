//! Which applications are let in. Every front asks the same [`Access`], so they never disagree.
//!
//! The token file holds one token a line, so that an old and a new one can both be valid during a rotation.

use std::fmt;

use covey_config::Settings;
use subtle::ConstantTimeEq;

use crate::tls::reload::{Reloaded, Secret, SecretError};

#[derive(Clone, Debug)]
pub struct Access {
    tokens: Option<Reloaded<Tokens>>,
    trust_loopback: bool,
}

impl Access {
    /// Follows the token file, if there is one, for as long as a clone lives.
    pub fn load(settings: &Settings) -> Result<Self, SecretError> {
        let follow = |path| Reloaded::start("token file", [path], |[file]| Tokens::parse(file));
        let tokens = settings.token_file.clone().map(follow).transpose()?;
        Ok(Self { tokens, trust_loopback: settings.trust_loopback })
    }

    pub fn has_tokens(&self) -> bool {
        self.tokens.is_some()
    }

    /// Whether a caller needs no token.
    pub fn is_open_to(&self, loopback: bool) -> bool {
        !self.has_tokens() || (self.trust_loopback && loopback)
    }

    pub fn accepts(&self, token: &[u8]) -> bool {
        self.tokens.as_ref().is_some_and(|tokens| tokens.current().accepts(token))
    }
}

/// Never empty.
pub struct Tokens(Vec<String>);

impl Tokens {
    pub fn parse(file: &Secret) -> Result<Self, SecretError> {
        let lines = file.text.lines().map(str::trim).filter(|line| !line.is_empty());
        let tokens: Vec<_> = lines.map(str::to_owned).collect();
        if tokens.is_empty() {
            return Err(file.unusable("it holds no token; make one with `openssl rand -hex 32`"));
        }
        // This also keeps a comment from becoming a token that anyone could guess.
        let is_unfit =
            |token: &str| token.starts_with('#') || !token.bytes().all(|byte| byte.is_ascii_graphic());
        if let Some(index) = file.text.lines().map(str::trim).position(is_unfit) {
            return Err(file.unusable(format!(
                "line {} is no token; each line must be one token of printable ASCII, without spaces or comments",
                index + 1
            )));
        }
        Ok(Self(tokens))
    }

    pub fn first(&self) -> &str {
        &self.0[0]
    }

    fn accepts(&self, shown: &[u8]) -> bool {
        self.0.iter().fold(false, |found, token| found | bool::from(token.as_bytes().ct_eq(shown)))
    }
}

impl fmt::Debug for Tokens {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Tokens").finish_non_exhaustive()
    }
}
