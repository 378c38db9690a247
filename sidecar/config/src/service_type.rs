//! The name under which members find each other by multicast DNS.

use std::fmt;

use crate::units::ParseError;
use crate::value::Value;

const LONGEST_NAME: usize = 15;

/// A DNS-SD service type such as `_covey._tcp`, without its domain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServiceType {
    name: String,
}

impl Default for ServiceType {
    fn default() -> Self {
        Self { name: "covey".into() }
    }
}

impl fmt::Display for ServiceType {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "_{}._tcp", self.name)
    }
}

impl Value for ServiceType {
    const PLACEHOLDER: &str = "TYPE";

    /// Takes the bare name too, and the type with its domain.
    fn parse(text: &str) -> Result<Self, ParseError> {
        let lowered = text.trim().to_ascii_lowercase();
        let name = [".", ".local", "._tcp"]
            .iter()
            .fold(lowered.as_str(), |name, end| name.strip_suffix(end).unwrap_or(name));
        let name = name.strip_prefix('_').unwrap_or(name);
        let is_word = |word: &str| !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_alphanumeric());
        let has_letter = name.bytes().any(|byte| byte.is_ascii_alphabetic());
        if name.len() <= LONGEST_NAME && has_letter && name.split('-').all(is_word) {
            return Ok(Self { name: name.into() });
        }
        let cure = format!(
            "write _NAME._tcp, with a NAME of at most {LONGEST_NAME} letters, digits and inner hyphens"
        );
        Err(ParseError::new(text, format!("is no service type; {cure}")))
    }

    fn text(&self) -> String {
        self.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_service_type_may_be_written_in_the_usual_ways() {
        for text in ["shop-2", "_shop-2._tcp", "_Shop-2._tcp.local", " _shop-2._tcp.local. "] {
            assert_eq!(ServiceType::parse(text).unwrap().text(), "_shop-2._tcp");
        }
        for text in ["", "_shop._udp", "a.b", "a--b", "-a", "42", "café", "sixteen-letters1"] {
            assert!(ServiceType::parse(text).is_err(), "{text}");
        }
    }
}
