//! The prefixes that a hot edge holds in full. They are of the HTTP API's keys, which are Redis's database 0.

use std::fmt;
use std::ops::Deref;
use std::str::FromStr;

use serde::de::{self, Deserializer};

use crate::units::ParseError;
use crate::value::{Shape, Value};

/// A list within its bounds, so that it fits a variable and a core member can keep it for each of its edges.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Prefixes(Vec<String>);

impl Prefixes {
    /// How many there may be.
    pub const MOST: usize = 64;
    /// The most bytes in one.
    pub const LONGEST: usize = 256;

    /// Takes each item as one prefix, and refuses one that a list with commas could not spell.
    pub fn new(items: Vec<String>) -> Result<Self, ParseError> {
        if let Some(extra) = items.get(Self::MOST) {
            let complaint = format!("is one too many; pin at most {} prefixes, and shorter ones", Self::MOST);
            return Err(ParseError::new(extra, complaint));
        }
        for item in &items {
            let complaint = if item.is_empty() {
                "would pin every key; use a full copy for that".into()
            } else if item.len() > Self::LONGEST {
                format!("is longer than {} bytes; pin a shorter prefix", Self::LONGEST)
            } else if item.contains(|c: char| c == ',' || c.is_control()) {
                "has a comma or a control character within one prefix; pin the part before it, or list several".into()
            } else if item.trim() != item {
                "begins or ends with a space; remove it".into()
            } else {
                continue;
            };
            return Err(ParseError::new(item, complaint));
        }
        Ok(Self(items))
    }
}

impl Deref for Prefixes {
    type Target = [String];

    fn deref(&self) -> &[String] {
        &self.0
    }
}

impl FromStr for Prefixes {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        Self::new(<Vec<String> as Value>::parse(text)?)
    }
}

impl Value for Prefixes {
    const PLACEHOLDER: &str = "PREFIX,...";
    const SHAPE: Shape = Shape::List;

    fn parse(text: &str) -> Result<Self, ParseError> {
        text.parse()
    }

    /// In a key `$` is as good as any other character.
    fn expand(typed: &str, _: crate::expand::Variables) -> Result<String, ParseError> {
        Ok(typed.into())
    }

    fn text(&self) -> String {
        self.join(",")
    }
}

impl<'de> de::Deserialize<'de> for Prefixes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(InFile)
    }
}

/// It takes no bare number, since YAML would turn `1.10` into another prefix.
struct InFile;

impl<'de> de::Visitor<'de> for InFile {
    type Value = Prefixes;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a list such as [flags/, config/]")
    }

    fn visit_unit<E: de::Error>(self) -> Result<Prefixes, E> {
        Ok(Prefixes::default())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Prefixes, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, items: A) -> Result<Prefixes, A::Error> {
        let items = de::Deserialize::deserialize(de::value::SeqAccessDeserializer::new(items))?;
        Prefixes::new(items).map_err(de::Error::custom)
    }
}
