//! Lua's string patterns. The library's own matcher cannot be stopped, and a pattern can take exponential time
//! or overflow its stack. This one is charged for every step.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use mlua::{Error, Lua, LuaString, MultiValue, Result, Table, Value};

use super::meter;

const DEEPEST: usize = 200;
/// Replacements that call `gsub` in their turn. Each takes much of the thread's stack.
const MOST_NESTED: usize = 16;
const MOST_CAPTURES: usize = 32;
const STEPS_BETWEEN_CHARGES: usize = 1024;

pub fn library(lua: &Lua) -> Result<Table> {
    let nested = AtomicUsize::new(0);
    let gsub = lua.create_function(move |lua, arguments| {
        let has_room = nested.fetch_add(1, Relaxed) < MOST_NESTED;
        let replaced = if has_room { gsub(lua, arguments) } else { Err(Error::runtime("C stack overflow")) };
        nested.fetch_sub(1, Relaxed);
        replaced
    })?;
    lua.create_table_from([
        ("find", lua.create_function(find)?),
        ("match", lua.create_function(first_match)?),
        ("next_match", lua.create_function(next_match)?),
        ("gsub", gsub),
    ])
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Capture {
    Open(usize),
    Closed(usize, usize),
    Position(usize),
}

struct Matcher<'a> {
    lua: &'a Lua,
    text: &'a [u8],
    captures: Vec<Capture>,
    uncharged: usize,
}

/// Whether a byte fits what follows a `%`.
fn in_class(class: u8, byte: u8) -> bool {
    let fits = match class.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return class == byte,
    };
    fits != class.is_ascii_uppercase()
}

fn in_set(mut set: &[u8], byte: u8) -> bool {
    loop {
        let fits;
        (fits, set) = match set {
            [] => return false,
            [b'%', class, rest @ ..] => (in_class(*class, byte), rest),
            [from, b'-', to, rest @ ..] => ((*from..=*to).contains(&byte), rest),
            [literal, rest @ ..] => (*literal == byte, rest),
        };
        if fits {
            return true;
        }
    }
}

fn fits(item: &[u8], byte: u8) -> bool {
    match item {
        b"." => true,
        [b'%', class] => in_class(*class, byte),
        [b'[', b'^', set @ .., b']'] => !in_set(set, byte),
        [b'[', set @ .., b']'] => in_set(set, byte),
        literal => literal == [byte],
    }
}

/// Parts a pattern after its first item: a byte, a class or a set.
fn split_item(pattern: &[u8]) -> Result<(&[u8], &[u8])> {
    let mut len = if matches!(pattern, [b'%', ..] | [b'[', b'^', ..]) { 2 } else { 1 };
    if pattern.starts_with(b"[") {
        loop {
            len += if pattern.get(len) == Some(&b'%') { 2 } else { 1 };
            if pattern.get(len).is_none_or(|byte| *byte == b']') {
                break;
            }
        }
        len += 1;
    }
    pattern.split_at_checked(len).ok_or_else(|| Error::runtime("malformed pattern"))
}

impl<'a> Matcher<'a> {
    fn new(lua: &'a Lua, text: &'a [u8]) -> Self {
        Self { lua, text, captures: Vec::new(), uncharged: 0 }
    }

    fn spend(&mut self, steps: usize) -> Result<()> {
        self.uncharged += steps;
        if self.uncharged < STEPS_BETWEEN_CHARGES {
            Ok(())
        } else {
            meter::charge(self.lua, std::mem::take(&mut self.uncharged))
        }
    }

    fn fits_at(&mut self, item: &[u8], at: usize) -> Result<bool> {
        self.spend(item.len()).map(|()| self.text.get(at).is_some_and(|byte| fits(item, *byte)))
    }

    /// The first match from `from` on.
    fn search(&mut self, pattern: &[u8], from: usize, is_anchored: bool) -> Result<Option<Range<usize>>> {
        for start in (from..=self.text.len()).take(if is_anchored { 1 } else { usize::MAX }) {
            self.captures.clear();
            if let Some(end) = self.end_of(pattern, start, 0)? {
                return Ok(Some(start..end));
            }
        }
        Ok(None)
    }

    /// Where a match that begins at `at` ends.
    fn end_of(&mut self, mut pattern: &[u8], mut at: usize, depth: usize) -> Result<Option<usize>> {
        if depth > DEEPEST {
            return Err(Error::runtime("pattern too complex"));
        }
        loop {
            self.spend(1)?;
            let next;
            (next, pattern) = match pattern {
                [] => return Ok(Some(at)),
                b"$" => return Ok((at == self.text.len()).then_some(at)),
                [b'(', b')', rest @ ..] => return self.open(Capture::Position(at), rest, at, depth),
                [b'(', rest @ ..] => return self.open(Capture::Open(at), rest, at, depth),
                [b')', rest @ ..] => return self.close(rest, at, depth),
                [b'%', b'b', open, close, rest @ ..] => (self.balance(*open, *close, at)?, rest),
                [b'%', b'f', rest @ ..] if rest.starts_with(b"[") => {
                    let (set, rest) = split_item(rest)?;
                    let fits = |at: usize| fits(set, self.text.get(at).copied().unwrap_or(0));
                    ((!fits(at.wrapping_sub(1)) && fits(at)).then_some(at), rest)
                }
                [b'%', b'b' | b'f', ..] => return Err(Error::runtime("malformed pattern")),
                [b'%', digit @ b'0'..=b'9', rest @ ..] => {
                    let Some(&Capture::Closed(start, end)) =
                        self.captures.get(usize::from(digit.wrapping_sub(b'1')))
                    else {
                        return Err(Error::runtime("invalid capture index"));
                    };
                    self.spend(end - start)?;
                    (self.text[at..].starts_with(&self.text[start..end]).then_some(at + end - start), rest)
                }
                _ => match split_item(pattern)? {
                    (item, [repeat @ (b'?' | b'*' | b'+' | b'-'), rest @ ..]) => {
                        return self.repeat(item, *repeat, rest, at, depth);
                    }
                    (item, rest) => (self.fits_at(item, at)?.then_some(at + 1), rest),
                },
            };
            let Some(next) = next else { return Ok(None) };
            at = next;
        }
    }

    fn repeat(
        &mut self,
        item: &[u8],
        repeat: u8,
        rest: &[u8],
        at: usize,
        depth: usize,
    ) -> Result<Option<usize>> {
        let mut count = 0;
        while repeat != b'-' && (repeat != b'?' || count == 0) && self.fits_at(item, at + count)? {
            count += 1;
        }
        while repeat != b'+' || count > 0 {
            if let Some(end) = self.end_of(rest, at + count, depth + 1)? {
                return Ok(Some(end));
            }
            count = match repeat {
                b'-' if self.fits_at(item, at + count)? => count + 1,
                b'?' | b'*' | b'+' if count > 0 => count - 1,
                _ => break,
            };
        }
        Ok(None)
    }

    fn open(&mut self, capture: Capture, rest: &[u8], at: usize, depth: usize) -> Result<Option<usize>> {
        if self.captures.len() == MOST_CAPTURES {
            return Err(Error::runtime("too many captures"));
        }
        self.captures.push(capture);
        let end = self.end_of(rest, at, depth + 1)?;
        self.captures.pop_if(|_| end.is_none());
        Ok(end)
    }

    fn close(&mut self, rest: &[u8], at: usize, depth: usize) -> Result<Option<usize>> {
        let mut captures = self.captures.iter().enumerate().rev();
        let open = captures
            .find_map(|(index, it)| if let Capture::Open(start) = it { Some((index, *start)) } else { None });
        let (index, start) = open.ok_or_else(|| Error::runtime("invalid pattern capture"))?;
        self.captures[index] = Capture::Closed(start, at);
        let end = self.end_of(rest, at, depth + 1)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    fn balance(&mut self, open: u8, close: u8, at: usize) -> Result<Option<usize>> {
        let mut depth = usize::from(self.text.get(at) == Some(&open));
        for index in (at + 1..self.text.len()).take(if depth == 0 { 0 } else { usize::MAX }) {
            self.spend(1)?;
            depth = if self.text[index] == close {
                depth - 1
            } else {
                depth + usize::from(self.text[index] == open)
            };
            if depth == 0 {
                return Ok(Some(index + 1));
            }
        }
        Ok(None)
    }

    /// The captures, or `whole` if there are none.
    fn values(&self, whole: Option<Range<usize>>) -> Result<MultiValue> {
        let whole =
            whole.filter(|_| self.captures.is_empty()).map(|whole| Capture::Closed(whole.start, whole.end));
        let values = self.captures.iter().copied().chain(whole).map(|capture| match capture {
            Capture::Closed(start, end) => self.lua.create_string(&self.text[start..end]).map(Value::String),
            Capture::Position(at) => Ok(Value::Number(at as f64 + 1.0)),
            Capture::Open(_) => Err(Error::runtime("unfinished capture")),
        });
        values.collect()
    }

    /// Appends what `gsub` puts in the place of a match.
    fn replace(&mut self, found: Range<usize>, with: &Value, out: &mut Vec<u8>) -> Result<()> {
        let (lua, whole, values) = (self.lua, &self.text[found.clone()], self.values(Some(found))?);
        let text = |value: &Value| lua.unpack::<LuaString>(value.clone()).map(|text| text.as_bytes());
        let value = match with {
            Value::Table(table) => table.get(&values[0])?,
            Value::Function(function) => function.call(values)?,
            template => {
                let template = text(template)?;
                let mut bytes = template.iter().copied();
                while let Some(byte) = bytes.next() {
                    match (byte, (byte == b'%').then(|| bytes.next()).flatten()) {
                        (_, Some(b'0')) => out.extend_from_slice(whole),
                        (_, Some(digit @ b'1'..=b'9')) => {
                            let capture = values.get(usize::from(digit - b'1'));
                            out.extend_from_slice(&text(
                                capture.ok_or_else(|| Error::runtime("invalid capture index"))?,
                            )?);
                        }
                        (byte, None) | (_, Some(byte)) => out.push(byte),
                    }
                    meter::hold(lua, out.len())?;
                }
                return self.spend(template.len());
            }
        };
        match value {
            Value::Nil | Value::Boolean(false) => out.extend_from_slice(whole),
            value => out.extend_from_slice(&text(&value)?),
        }
        meter::hold(lua, out.len())
    }
}

fn offset(start: Option<f64>, len: usize) -> usize {
    let start = start.unwrap_or(1.0);
    ((if start < 0.0 { start + len as f64 } else { start - 1.0 }) as usize).min(len)
}

fn unanchored(pattern: &[u8]) -> (&[u8], bool) {
    pattern.strip_prefix(b"^").map_or((pattern, false), |rest| (rest, true))
}

fn nothing() -> MultiValue {
    MultiValue::from_vec(vec![Value::Nil])
}

fn find(
    lua: &Lua,
    (text, pattern, start, is_plain): (LuaString, LuaString, Option<f64>, bool),
) -> Result<MultiValue> {
    let (text, mut pattern) = (text.as_bytes(), pattern.as_bytes().to_vec());
    if is_plain || !pattern.iter().any(|byte| b"^$*+?.([%-".contains(byte)) {
        let escaped = |byte: &u8| byte.is_ascii_punctuation().then_some(b'%').into_iter().chain([*byte]);
        pattern = pattern.iter().flat_map(escaped).collect();
    }
    let (mut matcher, (pattern, is_anchored)) = (Matcher::new(lua, &text), unanchored(&pattern));
    let Some(found) = matcher.search(pattern, offset(start, text.len()), is_anchored)? else {
        return Ok(nothing());
    };
    Ok([found.start + 1, found.end]
        .map(|at| Value::Number(at as f64))
        .into_iter()
        .chain(matcher.values(None)?)
        .collect())
}

fn first_match(lua: &Lua, (text, pattern, start): (LuaString, LuaString, Option<f64>)) -> Result<MultiValue> {
    let (text, pattern) = (text.as_bytes(), pattern.as_bytes());
    let (mut matcher, (pattern, is_anchored)) = (Matcher::new(lua, &text), unanchored(&pattern));
    let found = matcher.search(pattern, offset(start, text.len()), is_anchored)?;
    found.map_or(Ok(nothing()), |found| matcher.values(Some(found)))
}

/// A step of `gmatch`: the offset of the next step, and the captures.
fn next_match(
    lua: &Lua,
    (text, pattern, from): (LuaString, LuaString, f64),
) -> Result<(Option<usize>, MultiValue)> {
    let text = text.as_bytes();
    let mut matcher = Matcher::new(lua, &text);
    match matcher.search(&pattern.as_bytes(), from as usize, false)? {
        Some(found) => Ok((Some(found.end.max(found.start + 1)), matcher.values(Some(found))?)),
        None => Ok((None, MultiValue::new())),
    }
}

fn gsub(
    lua: &Lua,
    (text, pattern, with, most): (LuaString, LuaString, Value, Option<f64>),
) -> Result<(LuaString, usize)> {
    let (text, pattern) = (text.as_bytes(), pattern.as_bytes());
    let (mut matcher, (pattern, is_anchored)) = (Matcher::new(lua, &text), unanchored(&pattern));
    let most = most.map_or(usize::MAX, |most| most as usize).min(if is_anchored { 1 } else { usize::MAX });
    let (mut out, mut copied, mut from, mut count) = (Vec::new(), 0, 0, 0);
    while count < most
        && let Some(found) = matcher.search(pattern, from, is_anchored)?
    {
        out.extend_from_slice(&text[copied..found.start]);
        (copied, from, count) = (found.end, found.end.max(found.start + 1), count + 1);
        matcher.spend(20)?;
        matcher.replace(found, &with, &mut out)?;
    }
    out.extend_from_slice(&text[copied..]);
    Ok((lua.create_string(out)?, count))
}
