//! `cmsgpack`.

use mlua::{Error, Lua, LuaString, MultiValue, Result, Table, Value};
use rmp::{Marker, decode, encode};

use super::json::array_shape;
use super::meter;
use super::redis::number;

/// As in Redis, a table that lies deeper is packed as nil.
const DEEPEST_PACKED: usize = 16;
const DEEPEST_UNPACKED: usize = 128;
/// Values that one call gives. Lua's stack holds 8,000.
pub const MOST_RESULTS: usize = 4000;

pub fn library(lua: &Lua) -> Result<Table> {
    let pack = lua.create_function(|lua, values: MultiValue| {
        let mut out = Vec::new();
        values.into_iter().try_for_each(|value| pack(lua, &value, 0, &mut out))?;
        lua.create_string(out)
    })?;
    let all = lua.create_function(|lua, text: LuaString| Ok(unpack_some(lua, &text, usize::MAX, 0)?.1))?;
    let one = lua.create_function(|lua, (text, offset): (LuaString, Option<usize>)| {
        unpack_some(lua, &text, 1, offset.unwrap_or(0))
    })?;
    let some = lua.create_function(|lua, (text, limit, offset): (LuaString, usize, Option<usize>)| {
        unpack_some(lua, &text, limit, offset.unwrap_or(0))
    })?;
    lua.create_table_from([("pack", pack), ("unpack", all), ("unpack_one", one), ("unpack_limit", some)])
}

/// Writing to a vector cannot fail.
fn pack(lua: &Lua, value: &Value, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    let start = out.len();
    match (value, number(value)) {
        (_, Some(number)) if number as i64 as f64 == number => _ = encode::write_sint(out, number as i64),
        (_, Some(number)) if f64::from(number as f32) == number => _ = encode::write_f32(out, number as f32),
        (_, Some(number)) => _ = encode::write_f64(out, number),
        (Value::Boolean(truth), _) => _ = encode::write_bool(out, *truth),
        (Value::String(text), _) => {
            _ = encode::write_str_len(out, text.as_bytes().len() as u32);
            out.extend_from_slice(&text.as_bytes());
        }
        (Value::Table(table), _) if depth < DEEPEST_PACKED => match array_shape(table)? {
            Some((highest, count)) if highest == count => {
                _ = encode::write_array_len(out, count as u32);
                (1..=count).try_for_each(|index| pack(lua, &table.raw_get(index)?, depth + 1, out))?;
            }
            _ => {
                _ = encode::write_map_len(out, table.pairs::<Value, Value>().count() as u32);
                for pair in table.pairs::<Value, Value>() {
                    let (name, value) = pair?;
                    pack(lua, &name, depth + 1, out)?;
                    pack(lua, &value, depth + 1, out)?;
                }
            }
        },
        _ => _ = encode::write_nil(out),
    }
    meter::hold(lua, out.len()).and_then(|()| meter::charge_bytes(lua, out.len() - start))
}

/// Gives the offset of the next value, or -1 at the end, and the values.
fn unpack_some(lua: &Lua, text: &LuaString, limit: usize, offset: usize) -> Result<(i64, MultiValue)> {
    let (bytes, mut values) = (text.as_bytes(), MultiValue::new());
    let mut rest =
        bytes.get(offset..).ok_or_else(|| Error::runtime("Start offset greater than input length."))?;
    while !rest.is_empty() && values.len() < limit {
        if values.len() == MOST_RESULTS {
            return Err(Error::runtime(
                "too many return values at once; use unpack_one or unpack_limit instead.",
            ));
        }
        values.push_back(unpack(lua, &mut rest, 0)?);
    }
    Ok((if rest.is_empty() { -1 } else { (bytes.len() - rest.len()) as i64 }, values))
}

fn missing<E>(_: E) -> Error {
    Error::runtime("Missing bytes in input.")
}

fn unpack(lua: &Lua, rest: &mut &[u8], depth: usize) -> Result<Value> {
    use Marker::*;
    meter::charge_bytes(lua, 0)?;
    let string = |rest: &mut &[u8], len: u32| {
        lua.create_string(rest.split_off(..len as usize).ok_or(()).map_err(missing)?).map(Value::String)
    };
    Ok(match Marker::from_u8(*rest.first().ok_or(()).map_err(missing)?) {
        Null => decode::read_nil(rest).map(|()| Value::Nil).map_err(missing)?,
        True | False => Value::Boolean(decode::read_bool(rest).map_err(missing)?),
        FixPos(_) | FixNeg(_) | U8 | U16 | U32 | U64 | I8 | I16 | I32 | I64 => {
            Value::Number(decode::read_int(rest).map_err(missing)?)
        }
        F32 => Value::Number(decode::read_f32(rest).map_err(missing)?.into()),
        F64 => Value::Number(decode::read_f64(rest).map_err(missing)?),
        FixStr(_) | Str8 | Str16 | Str32 => {
            let len = decode::read_str_len(rest).map_err(missing)?;
            string(rest, len)?
        }
        FixArray(_) | Array16 | Array32 if depth < DEEPEST_UNPACKED => {
            let table = lua.create_table()?;
            for index in 1..=decode::read_array_len(rest).map_err(missing)? {
                table.raw_set(index, unpack(lua, rest, depth + 1)?)?;
            }
            Value::Table(table)
        }
        FixMap(_) | Map16 | Map32 if depth < DEEPEST_UNPACKED => {
            let table = lua.create_table()?;
            for _ in 0..decode::read_map_len(rest).map_err(missing)? {
                table.raw_set(unpack(lua, rest, depth + 1)?, unpack(lua, rest, depth + 1)?)?;
            }
            Value::Table(table)
        }
        _ => return Err(Error::runtime("Bad data format in input.")),
    })
}
