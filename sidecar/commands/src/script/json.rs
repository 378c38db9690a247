//! `cjson`. Its strings are bytes, which need not be UTF-8, so no JSON crate can read what it writes.

use mlua::{Error, Lua, LuaString, Result, Table, Value};

use super::meter;
use super::redis::number;
use crate::number::{parse_float, spell_with};

const DEEPEST: usize = 128;
/// Each letter that may follow a backslash, and the byte that they stand for.
const ESCAPES: [(u8, u8); 8] =
    [(b'"', b'"'), (b'\\', b'\\'), (b'/', b'/'), (b'b', 8), (b'f', 12), (b'n', 10), (b'r', 13), (b't', 9)];

pub fn library(lua: &Lua) -> Result<Table> {
    let encode = lua.create_function(|lua, value: Value| {
        let mut out = Vec::new();
        encode(lua, &value, 0, &mut out).and_then(|()| lua.create_string(out))
    })?;
    let decode = lua.create_function(|lua, text: LuaString| {
        let text = text.as_bytes();
        meter::charge(lua, text.len())?;
        let mut decoder = Decoder { lua, len: text.len(), rest: &text };
        let value = decoder.value(0)?;
        if decoder.rest.trim_ascii().is_empty() { Ok(value) } else { Err(decoder.expected("the end")) }
    })?;
    let library = lua.create_table_from([("encode", encode), ("decode", decode)])?;
    library.set("null", Value::NULL)?;
    Ok(library)
}

/// The highest key and the number of keys, if all are positive integers.
pub fn array_shape(table: &Table) -> Result<Option<(usize, usize)>> {
    let (mut highest, mut count) = (0, 0);
    for pair in table.pairs::<Value, Value>() {
        let Some(index) = number(&pair?.0).filter(|index| *index >= 1.0 && index.fract() == 0.0) else {
            return Ok(None);
        };
        (highest, count) = (highest.max(index as usize), count + 1);
    }
    Ok(Some((highest, count)))
}

fn encode(lua: &Lua, value: &Value, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    let refuse = |why: &str| Err(Error::runtime(format!("Cannot serialise {}: {why}", value.type_name())));
    let start = out.len();
    match (value, number(value)) {
        (_, Some(number)) if number.is_finite() => out.extend(spell_with(number, 14).bytes()),
        (_, Some(_)) => return refuse("must not be NaN or Inf"),
        (Value::Nil | Value::LightUserData(_), _) => out.extend(b"null"),
        (Value::Boolean(truth), _) => out.extend(truth.to_string().bytes()),
        (Value::String(text), _) => encode_string(&text.as_bytes(), out),
        (Value::Table(_), _) if depth == DEEPEST => return refuse("excessive nesting"),
        (Value::Table(table), _) => {
            let close = match array_shape(table)? {
                Some((highest, count)) if highest > (2 * count).max(10) => {
                    return refuse("excessively sparse array");
                }
                Some((highest @ 1.., _)) => {
                    for index in 1..=highest {
                        out.push(if index == 1 { b'[' } else { b',' });
                        encode(lua, &table.raw_get(index)?, depth + 1, out)?;
                    }
                    b']'
                }
                _ => {
                    out.push(b'{');
                    for pair in table.pairs::<Value, Value>() {
                        let (name, value) = pair?;
                        out.extend((out.len() > start + 1).then_some(b','));
                        match (number(&name), name) {
                            (Some(number), _) => encode_string(spell_with(number, 14).as_bytes(), out),
                            (_, Value::String(name)) => encode_string(&name.as_bytes(), out),
                            _ => return refuse("table key must be a number or string"),
                        }
                        out.push(b':');
                        encode(lua, &value, depth + 1, out)?;
                    }
                    b'}'
                }
            };
            out.push(close);
        }
        _ => return refuse("type not supported"),
    }
    meter::hold(lua, out.len()).and_then(|()| meter::charge_bytes(lua, out.len() - start))
}

fn encode_string(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    for byte in text {
        match ESCAPES.iter().find(|(_, escaped)| escaped == byte) {
            Some((letter, _)) => out.extend([b'\\', *letter]),
            None if byte.is_ascii_control() => out.extend(format!("\\u{byte:04x}").bytes()),
            None => out.push(*byte),
        }
    }
    out.push(b'"');
}

struct Decoder<'a> {
    lua: &'a Lua,
    len: usize,
    rest: &'a [u8],
}

impl Decoder<'_> {
    fn expected(&self, what: &str) -> Error {
        let place = self.len - self.rest.len() + 1;
        Error::runtime(format!("Expected {what} but found invalid token at character {place}"))
    }

    /// Passes over a token if it comes next.
    fn take(&mut self, token: &str) -> bool {
        self.rest = self.rest.trim_ascii_start();
        self.rest.strip_prefix(token.as_bytes()).map(|rest| self.rest = rest).is_some()
    }

    fn require(&mut self, token: &str, what: &str) -> Result<()> {
        if self.take(token) { Ok(()) } else { Err(self.expected(what)) }
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        for (word, value) in
            [("null", Value::NULL), ("true", Value::Boolean(true)), ("false", Value::Boolean(false))]
        {
            if self.take(word) {
                return Ok(value);
            }
        }
        if depth > DEEPEST {
            Err(Error::runtime("Found too many nested data structures"))
        } else if self.take("\"") {
            self.string()
        } else if self.take("[") {
            self.table("]", depth)
        } else if self.take("{") {
            self.table("}", depth)
        } else {
            let len = self.rest.iter().take_while(|byte| b"+-.eE0123456789".contains(byte)).count();
            let number = parse_float(&self.rest[..len]).ok_or_else(|| self.expected("value"))?;
            self.rest = &self.rest[len..];
            Ok(Value::Number(number))
        }
    }

    fn table(&mut self, close: &str, depth: usize) -> Result<Value> {
        let (table, mut count) = (self.lua.create_table()?, 0);
        while !self.take(close) {
            if count > 0 {
                self.require(",", "comma or end")?;
            }
            count += 1;
            let mut name = Value::Integer(count);
            if close == "}" {
                self.require("\"", "object key string")?;
                name = self.string()?;
                self.require(":", "colon")?;
            }
            table.raw_set(name, self.value(depth + 1)?)?;
        }
        Ok(Value::Table(table))
    }

    /// What follows an opening quote.
    fn string(&mut self) -> Result<Value> {
        let text = self.unescape().ok_or_else(|| self.expected("value"))?;
        self.lua.create_string(text).map(Value::String)
    }

    fn unescape(&mut self) -> Option<Vec<u8>> {
        let mut text = Vec::new();
        loop {
            match *self.rest.split_off_first()? {
                b'"' => return Some(text),
                b'\\' => match *self.rest.split_off_first()? {
                    b'u' => text.extend(self.character()?.encode_utf8(&mut [0; 4]).bytes()),
                    letter => text.push(ESCAPES.iter().find(|(known, _)| *known == letter)?.1),
                },
                byte => text.push(byte),
            }
        }
    }

    fn character(&mut self) -> Option<char> {
        let unit =
            |rest: &mut &[u8]| u16::from_str_radix(str::from_utf8(rest.split_off(..4)?).ok()?, 16).ok();
        let first = unit(&mut self.rest)?;
        char::from_u32(first.into()).or_else(|| {
            self.rest = self.rest.strip_prefix(b"\\u")?;
            char::decode_utf16([first, unit(&mut self.rest)?]).next()?.ok()
        })
    }
}
