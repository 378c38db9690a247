//! The file of settings as it was typed, and the line of everything that can be wrong in it.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, Visitor};

use crate::layers::LoadError;
use crate::links::{Feed, Link};
use crate::prefixes::Prefixes;
use crate::settings::{ROWS, Row};
use crate::strays::nearest;
use crate::text;
use crate::units::ParseError;
use crate::value::{Shape, Value};

pub(crate) enum Given {
    /// As a flag would have it.
    Text(String),
    Feeds(Vec<Feed>),
    Links(Vec<Link>),
}

pub(crate) struct File {
    pub path: PathBuf,
    text: String,
    /// In the order of the file.
    pub entries: Vec<(&'static Row, Given)>,
}

impl File {
    pub fn read(path: &Path) -> Result<Self, LoadError> {
        let text = text::read(path).map_err(|cause| LoadError::Unreadable { path: path.into(), cause })?;
        let mut entries = Vec::new();
        match parse(&text, &mut entries) {
            Ok(()) => Ok(Self { path: path.into(), text, entries }),
            Err(cause) => Err(LoadError::File { path: path.into(), cause }),
        }
    }

    /// Such as `maxMemory at line 3 of covey.yaml`, if the file has that setting.
    pub fn place(&self, row: &Row) -> Option<String> {
        let index = self.entries.iter().position(|(given, _)| given.field == row.field)?;
        // The parser tells a position only with an error.
        let document = serde_yaml::Deserializer::from_str(&self.text)
            .find_map(|document| document.deserialize_any(FailAt(index)).err()?.location())?;
        Some(format!("{} at line {} of {}", row.key(), document.line(), self.path.display()))
    }
}

fn parse(text: &str, entries: &mut Vec<(&'static Row, Given)>) -> Result<(), serde_yaml::Error> {
    // The parser gives only an offset for these.
    let is_unprintable =
        |c: char| (c.is_control() && !"\t\r\u{85}".contains(c)) || matches!(c, '\u{fffe}' | '\u{ffff}');
    if let Some(index) = text.lines().position(|line| line.contains(is_unprintable)) {
        return Err(de::Error::custom(format!("line {} has a control character; remove it", index + 1)));
    }
    for document in serde_yaml::Deserializer::from_str(text) {
        document.deserialize_any(Document(entries)).map_err(|error| match error.location() {
            // The parser leaves the very first position out of its message.
            Some(at) if (at.line(), at.column()) == (1, 1) => de::Error::custom(format!("{error} at line 1")),
            _ => error,
        })?;
    }
    Ok(())
}

/// One YAML document. Those before and after the settings must be empty.
struct Document<'a>(&'a mut Vec<(&'static Row, Given)>);

impl<'de> Visitor<'de> for Document<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("lines of `key: value`")
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_none<E: de::Error>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        if !self.0.is_empty() {
            return Err(de::Error::custom("the settings must be one document; remove the --- before those"));
        }
        while let Some(row) = map.next_key_seed(Key(|key: &str| find(key, self.0)))? {
            let given = match (row.field, row.shape) {
                ("feeds", _) => Given::Feeds(map.next_value::<Option<_>>()?.unwrap_or_default()),
                ("links", _) => Given::Links(map.next_value::<Option<_>>()?.unwrap_or_default()),
                ("pin_prefixes", _) => Given::Text(map.next_value::<Prefixes>()?.text()),
                (_, Shape::Text) => Given::Text(map.next_value::<Option<_>>()?.unwrap_or_default()),
                (_, Shape::List) => Given::Text(map.next_value::<Typed<true>>()?.0),
                _ => Given::Text(map.next_value::<Typed<false>>()?.0),
            };
            self.0.push((row, given));
        }
        Ok(())
    }
}

fn find(key: &str, earlier: &[(&Row, Given)]) -> Result<&'static Row, String> {
    match ROWS.iter().find(|row| row.key() == key) {
        Some(row) if earlier.iter().any(|(given, _)| given.field == row.field) => {
            Err(format!("duplicate key `{key}`"))
        }
        Some(row) => Ok(row),
        None => {
            let hint = nearest(key.trim_start_matches("COVEY_"), ROWS.iter().map(Row::key));
            let hint = hint.map_or("`covey serve --help` lists the settings".into(), |meant| {
                format!("did you mean `{meant}`?")
            });
            Err(format!("unknown key `{}` ({hint})", key.escape_debug()))
        }
    }
}

/// Judges a key while the parser stands at it, which gives an error that key's position.
struct Key<F>(F);

impl<'de, T, F: FnOnce(&str) -> Result<T, String>> DeserializeSeed<'de> for Key<F> {
    type Value = T;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<T, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl<T, F: FnOnce(&str) -> Result<T, String>> Visitor<'_> for Key<F> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("the name of a setting")
    }

    fn visit_str<E: de::Error>(self, key: &str) -> Result<T, E> {
        self.0(key).map_err(E::custom)
    }
}

/// Fails at the key with this index.
struct FailAt(usize);

impl<'de> Visitor<'de> for FailAt {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("settings")
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        for _ in 0..self.0 {
            map.next_entry::<IgnoredAny, IgnoredAny>()?;
        }
        map.next_key_seed(Key(|_: &str| Err::<(), _>(String::new()))).map(drop)
    }
}

/// A scalar, or a list of them, that is not parsed yet.
struct Typed<const LIST: bool>(String);

impl<const LIST: bool> Value for Typed<LIST> {
    const PLACEHOLDER: &str = if LIST { "a list such as [a:7071, b:7071]" } else { "a single value" };
    const SHAPE: Shape = if LIST { Shape::List } else { Shape::Scalar };

    fn parse(text: &str) -> Result<Self, ParseError> {
        Ok(Self(text.into()))
    }

    fn text(&self) -> String {
        self.0.clone()
    }
}

impl<'de, const LIST: bool> Deserialize<'de> for Typed<LIST> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <Self as Value>::deserialize(deserializer)
    }
}
