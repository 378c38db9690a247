//! `struct`: numbers and strings in the layouts of C.

use mlua::{Error, Lua, LuaString, MultiValue, Result, Table, Value};

use super::meter;
use super::msgpack::MOST_RESULTS;
use super::redis::number;

const WIDEST_INTEGER: usize = 16;

pub fn library(lua: &Lua) -> Result<Table> {
    lua.create_table_from([
        ("pack", lua.create_function(pack)?),
        ("unpack", lua.create_function(unpack)?),
        ("size", lua.create_function(size)?),
    ])
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Signed,
    Unsigned,
    Float,
    /// With a size of zero, as long as the string is, or as the number before it says.
    Characters,
    Terminated,
    Padding,
}

struct Field {
    form: Form,
    size: usize,
    alignment: usize,
    is_big_endian: bool,
}

impl Field {
    /// Turns bytes from little-endian to the field's order, or back.
    fn ordered(&self, bytes: &[u8]) -> Vec<u8> {
        let mut bytes = bytes[..self.size].to_vec();
        if self.is_big_endian {
            bytes.reverse();
        }
        bytes
    }
}

fn fields(lua: &Lua, format: &LuaString) -> Result<Vec<Field>> {
    let format = format.as_bytes();
    meter::hold(lua, format.len() * size_of::<Field>())
        .and_then(|()| meter::charge(lua, 20 * format.len()))?;
    let (mut rest, mut fields, mut is_big_endian, mut most_alignment) = (&format[..], Vec::new(), false, 1);
    while let Some(letter) = rest.split_off_first() {
        let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let given = rest.split_off(..digits).and_then(|text| str::from_utf8(text).ok()?.parse::<u32>().ok());
        let given = |default| given.map_or(default, |size| size as usize);
        let integer = if letter.is_ascii_lowercase() { Form::Signed } else { Form::Unsigned };
        let (form, size) = match letter {
            b' ' | b'<' | b'=' | b'>' | b'!' => {
                is_big_endian = *letter == b'>' || (is_big_endian && b" !".contains(letter));
                most_alignment = if *letter == b'!' { given(8) } else { most_alignment };
                continue;
            }
            b'b' | b'B' => (integer, 1),
            b'h' | b'H' => (integer, 2),
            b'l' | b'L' | b'T' => (integer, 8),
            b'i' | b'I' if (1..=WIDEST_INTEGER).contains(&given(4)) => (integer, given(4)),
            b'f' => (Form::Float, 4),
            b'd' => (Form::Float, 8),
            b'c' => (Form::Characters, given(1)),
            b's' => (Form::Terminated, 0),
            b'x' => (Form::Padding, 1),
            _ => return Err(Error::runtime(format!("invalid format option '{}'", letter.escape_ascii()))),
        };
        let alignment = if form == Form::Characters { 1 } else { size.min(most_alignment).max(1) };
        fields.push(Field { form, size, alignment, is_big_endian });
    }
    Ok(fields)
}

fn pack(lua: &Lua, (format, mut values): (LuaString, MultiValue)) -> Result<LuaString> {
    let mut out = Vec::new();
    for field in fields(lua, &format)? {
        out.resize(out.len().next_multiple_of(field.alignment), 0);
        let mut next = || values.pop_front().unwrap_or_default();
        match (field.form, field.size) {
            (Form::Padding, _) => out.push(0),
            (Form::Float, 4) => out.extend(field.ordered(&(lua.unpack::<f64>(next())? as f32).to_le_bytes())),
            (Form::Float, _) => out.extend(field.ordered(&lua.unpack::<f64>(next())?.to_le_bytes())),
            (Form::Signed | Form::Unsigned, _) => {
                out.extend(field.ordered(&(lua.unpack::<f64>(next())? as i128).to_le_bytes()));
            }
            (form, size) => {
                let text = lua.unpack::<LuaString>(next())?.as_bytes();
                let text = if size == 0 { Some(&text[..]) } else { text.get(..size) };
                out.extend_from_slice(text.ok_or_else(|| Error::runtime("string too short"))?);
                out.extend((form == Form::Terminated).then_some(0));
            }
        }
        meter::hold(lua, out.len())?;
    }
    meter::charge_bytes(lua, out.len()).and_then(|()| lua.create_string(out))
}

/// Gives the values, and then the position that follows them.
fn unpack(lua: &Lua, (format, data, start): (LuaString, LuaString, Option<usize>)) -> Result<MultiValue> {
    let (data, mut values) = (data.as_bytes(), MultiValue::new());
    let mut at =
        start.unwrap_or(1).checked_sub(1).ok_or_else(|| Error::runtime("offset must be 1 or greater"))?;
    let short = || Error::runtime("data string too short");
    for field in fields(lua, &format)? {
        at = at.checked_next_multiple_of(field.alignment).ok_or_else(short)?;
        let rest = data.get(at..).ok_or_else(short)?;
        let size = match (field.form, field.size) {
            (Form::Terminated, _) => rest.iter().position(|byte| *byte == 0).ok_or_else(short)?,
            (Form::Characters, 0) => {
                let size = values.pop_back().as_ref().and_then(number);
                size.ok_or_else(|| Error::runtime("format 'c0' needs a previous size"))? as usize
            }
            (_, size) => size,
        };
        let bytes = rest.get(..size).ok_or_else(short)?;
        at += size + usize::from(field.form == Form::Terminated);
        let unsigned = || field.ordered(bytes).iter().rev().fold(0, |sum, byte| sum << 8 | u128::from(*byte));
        values.push_back(match (field.form, size) {
            (Form::Padding, _) => continue,
            (Form::Float, 4) => Value::Number(f32::from_bits(unsigned() as u32).into()),
            (Form::Float, _) => Value::Number(f64::from_bits(unsigned() as u64)),
            (Form::Unsigned, _) => Value::Number(unsigned() as f64),
            (Form::Signed, _) => {
                Value::Number(((unsigned() << (128 - 8 * size)) as i128 >> (128 - 8 * size)) as f64)
            }
            _ => Value::String(lua.create_string(bytes)?),
        });
        if values.len() > MOST_RESULTS {
            return Err(Error::runtime("too many results"));
        }
    }
    values.push_back(Value::Number(at as f64 + 1.0));
    Ok(values)
}

fn size(lua: &Lua, format: LuaString) -> Result<usize> {
    fields(lua, &format)?.iter().try_fold(0_usize, |sum, field| match field.size {
        0 => Err(Error::runtime("options 'c0' and 's' have no fixed size")),
        size => Ok(sum.next_multiple_of(field.alignment) + size),
    })
}
