//! The kinds of value that a setting can have. Flags, variables and the file share one parser for each.

use std::fmt;
use std::marker::PhantomData;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::de::{self, Deserializer};
use serde::{Deserialize, Serializer};

use crate::expand::{self, Variables};
use crate::units::{ParseError, format_duration, format_size, parse_duration, parse_size};

/// How a value is spelled on the command line and in the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    /// Taken letter for letter, even where YAML would see a number.
    Text,
    Scalar,
    Switch,
    List,
}

pub(crate) trait Value: Sized {
    /// Stands for the value in `--help`.
    const PLACEHOLDER: &str;
    const SHAPE: Shape = Shape::Scalar;

    fn parse(text: &str) -> Result<Self, ParseError>;

    /// From what was typed to what `parse` is given.
    fn expand(typed: &str, variables: Variables) -> Result<String, ParseError> {
        expand::variables(typed, variables)
    }

    /// Text that `parse` reads back.
    fn text(&self) -> String;

    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.text())
    }

    fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Self::SHAPE {
            Shape::Text => deserializer.deserialize_str(Visitor(PhantomData)),
            _ => deserializer.deserialize_any(Visitor(PhantomData)),
        }
    }
}

impl Value for String {
    const PLACEHOLDER: &str = "TEXT";
    const SHAPE: Shape = Shape::Text;

    fn parse(text: &str) -> Result<Self, ParseError> {
        Ok(text.trim().into())
    }

    fn text(&self) -> String {
        self.clone()
    }
}

impl Value for PathBuf {
    const PLACEHOLDER: &str = "PATH";
    const SHAPE: Shape = Shape::Text;

    fn parse(text: &str) -> Result<Self, ParseError> {
        Ok(text.into())
    }

    fn expand(typed: &str, variables: Variables) -> Result<String, ParseError> {
        expand::path(typed, variables)
    }

    fn text(&self) -> String {
        self.display().to_string()
    }
}

impl Value for SocketAddr {
    const PLACEHOLDER: &str = "IP:PORT";

    fn parse(text: &str) -> Result<Self, ParseError> {
        let complaint =
            "is not an address; write an IP address and a port, such as 127.0.0.1:7070 or [::]:7070";
        let address = text.trim().replacen("localhost:", "127.0.0.1:", 1);
        address.parse().map_err(|_| ParseError::new(text, complaint))
    }

    fn text(&self) -> String {
        self.to_string()
    }
}

impl Value for Duration {
    const PLACEHOLDER: &str = "DURATION";

    fn parse(text: &str) -> Result<Self, ParseError> {
        parse_duration(text)
    }

    fn text(&self) -> String {
        format_duration(*self)
    }
}

/// A size in bytes. Counts are `usize`.
impl Value for u64 {
    const PLACEHOLDER: &str = "SIZE";

    fn parse(text: &str) -> Result<Self, ParseError> {
        parse_size(text)
    }

    fn text(&self) -> String {
        format_size(*self)
    }
}

impl Value for usize {
    const PLACEHOLDER: &str = "COUNT";

    fn parse(text: &str) -> Result<Self, ParseError> {
        text.trim()
            .parse()
            .map_err(|_| ParseError::new(text, "is not a count; write a whole number, such as 3"))
    }

    fn text(&self) -> String {
        self.to_string()
    }

    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u64(*self as u64)
    }
}

impl Value for bool {
    const PLACEHOLDER: &str = "BOOL";
    const SHAPE: Shape = Shape::Switch;

    fn parse(text: &str) -> Result<Self, ParseError> {
        match text.trim().to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err(ParseError::new(text, "is not a switch; write true or false")),
        }
    }

    fn text(&self) -> String {
        self.to_string()
    }

    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bool(*self)
    }
}

impl Value for Vec<String> {
    const PLACEHOLDER: &str = "HOST:PORT,...";
    const SHAPE: Shape = Shape::List;

    fn parse(text: &str) -> Result<Self, ParseError> {
        Ok(text.split(',').map(str::trim).filter(|item| !item.is_empty()).map(String::from).collect())
    }

    fn text(&self) -> String {
        self.join(",")
    }

    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self)
    }
}

/// Empty text turns the setting off, so that a flag can undo what the file says.
impl<T: Value> Value for Option<T> {
    const PLACEHOLDER: &str = T::PLACEHOLDER;
    const SHAPE: Shape = T::SHAPE;

    fn parse(text: &str) -> Result<Self, ParseError> {
        if text.trim().is_empty() { Ok(None) } else { T::parse(text).map(Some) }
    }

    fn expand(typed: &str, variables: Variables) -> Result<String, ParseError> {
        T::expand(typed, variables)
    }

    fn text(&self) -> String {
        self.as_ref().map(T::text).unwrap_or_default()
    }

    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Some(value) => value.serialize(serializer),
            None => serializer.serialize_none(),
        }
    }

    fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_option(Visitor(PhantomData))
    }
}

struct Visitor<T>(PhantomData<T>);

impl<'de, T: Value> de::Visitor<'de> for Visitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(T::PLACEHOLDER)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        T::parse(text).map_err(E::custom)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<T, E> {
        self.visit_str(&format!("{value:?}"))
    }

    fn visit_unit<E: de::Error>(self) -> Result<T, E> {
        self.visit_str("")
    }

    fn visit_none<E: de::Error>(self) -> Result<T, E> {
        self.visit_str("")
    }

    fn visit_some<D: Deserializer<'de>>(self, deserializer: D) -> Result<T, D::Error> {
        match T::SHAPE {
            Shape::Text => deserializer.deserialize_str(self),
            _ => deserializer.deserialize_any(self),
        }
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, items: A) -> Result<T, A::Error> {
        if T::SHAPE != Shape::List {
            return Err(de::Error::invalid_type(de::Unexpected::Seq, &self));
        }
        let items: Vec<String> = Deserialize::deserialize(de::value::SeqAccessDeserializer::new(items))?;
        self.visit_str(&items.join(","))
    }
}
