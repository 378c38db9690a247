//! The `redis` library of a script, and how replies and Lua's values turn into each other.

use covey_resp::{Protocol, Requests};
use mlua::{Lua, LuaString, MultiValue, Table, Value};

use super::{meter, sha1};
use crate::commands::Outcome;
use crate::context::Room;
use crate::number::{parse_float, spell};
use crate::{Context, Effect, Error, Layout, Reply, find};

/// What a command is charged beside its bytes.
const CALL_STEPS: usize = 300;
const DEEPEST_REPLY: usize = 100;

/// All but `call` and `pcall`, which each run has its own of.
pub fn library(lua: &Lua) -> mlua::Result<Table> {
    let redis = lua.create_table_from([
        ("LOG_DEBUG", 0),
        ("LOG_VERBOSE", 1),
        ("LOG_NOTICE", 2),
        ("LOG_WARNING", 3),
        ("REPL_NONE", 0),
        ("REPL_AOF", 1),
        ("REPL_SLAVE", 2),
        ("REPL_REPLICA", 2),
        ("REPL_ALL", 3),
        ("REDIS_VERSION_NUM", 0x0007_0400),
    ])?;
    redis.set("REDIS_VERSION", "7.4.0")?;
    let sha1hex = |lua: &Lua, text: LuaString| {
        meter::charge(lua, text.as_bytes().len()).map(|()| sha1(&text.as_bytes()))
    };
    redis.set("sha1hex", lua.create_function(sha1hex)?)?;
    redis.set("status_reply", lua.create_function(|lua, text: LuaString| wrap(lua, "ok", text))?)?;
    let error_reply = |lua: &Lua, text: LuaString| {
        let text = text.to_string_lossy();
        let text = text.strip_prefix('-').unwrap_or(&text).trim_end_matches(['\r', '\n']);
        wrap(lua, "err", if text.contains(' ') { text.into() } else { format!("ERR {text}") })
    };
    redis.set("error_reply", lua.create_function(error_reply)?)?;
    let setresp = |lua: &Lua, version: u8| match version {
        2 | 3 => {
            lua.set_app_data(if version == 2 { Protocol::Resp2 } else { Protocol::Resp3 });
            Ok(())
        }
        _ => Err(mlua::Error::runtime("RESP version must be 2 or 3.")),
    };
    redis.set("setresp", lua.create_function(setresp)?)?;
    // Every effect is replicated, every user may do everything, and the member's log is not for applications.
    for name in ["replicate_commands", "acl_check_cmd"] {
        redis.set(name, lua.create_function(|_, ()| Ok(true))?)?;
    }
    for name in ["set_repl", "log"] {
        redis.set(name, lua.create_function(|_, ()| Ok(()))?)?;
    }
    Ok(redis)
}

fn protocol(lua: &Lua) -> Protocol {
    lua.app_data_ref::<Protocol>().map_or(Protocol::Resp2, |protocol| *protocol)
}

fn wrap(lua: &Lua, field: &str, value: impl mlua::IntoLua) -> mlua::Result<Value> {
    lua.create_table_from([(field, value)]).map(Value::Table)
}

pub fn sequence<'a>(lua: &Lua, strings: impl Iterator<Item = &'a [u8]>) -> mlua::Result<Table> {
    let table = lua.create_table_with_capacity(strings.size_hint().0, 0)?;
    for (index, string) in strings.enumerate() {
        table.raw_seti(index + 1, lua.create_string(string)?)?;
    }
    Ok(table)
}

pub fn number(value: &Value) -> Option<f64> {
    match value {
        Value::Integer(number) => Some(*number as f64),
        Value::Number(number) => Some(*number),
        _ => None,
    }
}

/// Runs a script's commands.
pub struct Caller<'c, 'k> {
    context: &'c mut Context<'k>,
    most: Effect,
}

impl<'c, 'k> Caller<'c, 'k> {
    pub fn new(context: &'c mut Context<'k>, most: Effect) -> Self {
        Self { context, most }
    }

    pub fn call(&mut self, lua: &Lua, words: MultiValue) -> mlua::Result<Value> {
        to_lua(lua, self.execute(lua, words)?.map_err(mlua::Error::external)?, protocol(lua))
    }

    pub fn pcall(&mut self, lua: &Lua, words: MultiValue) -> mlua::Result<Value> {
        to_lua(lua, self.execute(lua, words)?.unwrap_or_else(Reply::Error), protocol(lua))
    }

    fn execute(&mut self, lua: &Lua, values: MultiValue) -> mlua::Result<Outcome> {
        let (mut words, mut len) = (Vec::with_capacity(values.len()), 0);
        for value in values {
            let word = match (number(&value), value) {
                (Some(number), _) => spell(number).into_bytes(),
                (_, Value::String(text)) => text.as_bytes().to_vec(),
                _ => {
                    return Ok(Err(Error::Words(
                        "Lua redis lib command arguments must be strings or integers",
                    )));
                }
            };
            len += word.len();
            meter::hold(lua, len)?;
            words.push(word);
        }
        meter::charge(lua, CALL_STEPS + 20 * words.len())?;
        self.context.copied = len;
        let outcome = self.dispatch(&words);
        if let Err(Error::Exceeded(_)) = outcome {
            meter::charge(lua, usize::MAX)?;
        }
        let size = outcome.as_ref().map_or(0, Reply::size);
        meter::charge_bytes(lua, self.context.copied + 8 * size).map(|()| outcome)
    }

    fn dispatch(&mut self, words: &[Vec<u8>]) -> Outcome {
        let mut input = Requests::default();
        input.push_words(words.iter());
        let Ok(Some(request)) = input.peek(&covey_resp::Limits::NONE) else {
            return Err(Error::Words("Please specify at least one argument for this redis lib call"));
        };
        let command = find(&request[0]).ok_or(Error::Words("Unknown Redis command called from script"))?;
        if !command.takes(request.count()) {
            return Err(Error::Words("Wrong number of args calling Redis command from script"));
        } else if command.effect > self.most && !command.is_scripting() {
            return Err(Error::Words("Write commands are not allowed from read-only scripts."));
        }
        self.context.execute(command, request)
    }
}

fn to_lua(lua: &Lua, reply: Reply, protocol: Protocol) -> mlua::Result<Value> {
    let is_resp3 = protocol == Protocol::Resp3;
    let string = |bytes: &[u8]| lua.create_string(bytes).map(Value::String);
    let gather = |layout, items: &mut dyn Iterator<Item = mlua::Result<Value>>| {
        let (table, mut len) = (lua.create_table()?, 0);
        while let Some(item) = items.next().transpose()? {
            len += 1;
            match if is_resp3 { layout } else { Layout::Array } {
                Layout::Array => table.raw_seti(len, item)?,
                Layout::Set => table.raw_set(item, true)?,
                Layout::Map => table.raw_set(item, items.next().transpose()?)?,
                Layout::Pairs | Layout::Scored => {
                    let mut second = items.next().transpose()?.unwrap_or_default();
                    if layout == Layout::Scored {
                        second = wrap(
                            lua,
                            "double",
                            second.as_string().and_then(|text| parse_float(&text.as_bytes())),
                        )?;
                    }
                    table.raw_seti(len, lua.create_sequence_from([item, second])?)?;
                }
            }
        }
        match layout {
            Layout::Set if is_resp3 => wrap(lua, "set", table),
            Layout::Map if is_resp3 => wrap(lua, "map", table),
            _ => Ok(Value::Table(table)),
        }
    };
    let nested = |items: Vec<Reply>| items.into_iter().map(|item| to_lua(lua, item, protocol));
    match reply {
        Reply::Null | Reply::NullArray => Ok(if is_resp3 { Value::Nil } else { Value::Boolean(false) }),
        Reply::Status(text) => wrap(lua, "ok", &*text),
        Reply::Error(error) => wrap(lua, "err", error.to_string()),
        Reply::Boolean(truth) => Ok(Value::Boolean(truth)),
        Reply::Integer(number) => Ok(Value::Number(number as f64)),
        Reply::Double(number) if is_resp3 => wrap(lua, "double", number),
        Reply::Double(number) => string(spell(number).as_bytes()),
        Reply::Bulk(bytes) => string(&bytes),
        Reply::Array(items) => gather(Layout::Array, &mut nested(items)),
        Reply::Set(items) => gather(Layout::Set, &mut nested(items)),
        Reply::Map(items) => gather(Layout::Map, &mut nested(items)),
        Reply::Strings(layout, strings) => gather(layout, &mut strings.iter().map(string)),
    }
}

/// What a script returned.
pub fn to_reply(lua: &Lua, value: Value, room: &mut Room, depth: usize) -> mlua::Result<Outcome> {
    let len = value.as_string().map_or(0, |text| text.as_bytes().len());
    meter::charge_bytes(lua, len)?;
    if let Err(error) = room.take(len + size_of::<Reply>()) {
        return Ok(Err(error));
    }
    Ok(Ok(match value {
        Value::Table(_) if depth == DEEPEST_REPLY => return Ok(Err(Error::Words("reached lua stack limit"))),
        Value::Table(table) => return table_to_reply(lua, &table, room, depth + 1),
        Value::String(text) => Reply::Bulk(text.as_bytes().to_vec()),
        Value::Boolean(truth) if protocol(lua) == Protocol::Resp3 => Reply::Boolean(truth),
        Value::Boolean(true) => Reply::Integer(1),
        other => number(&other).map_or(Reply::Null, |number| Reply::Integer(number as i64)),
    }))
}

fn table_to_reply(lua: &Lua, table: &Table, room: &mut Room, depth: usize) -> mlua::Result<Outcome> {
    let field = |name| table.raw_get::<Value>(name);
    let (mut items, mut failure) = (Vec::new(), None);
    let mut push = |value| {
        if failure.is_none() {
            match to_reply(lua, value, room, depth)? {
                Ok(item) => items.push(item),
                Err(error) => failure = Some(error),
            }
        }
        Ok(())
    };
    let shape: fn(Vec<Reply>) -> Reply = if let Value::String(text) = field("err")? {
        push(Value::String(text.clone()))?;
        return Ok(failure.map_or(Ok(Reply::Error(Error::Whole(text.to_string_lossy()))), Err));
    } else if let Value::String(text) = field("ok")? {
        push(Value::String(text.clone()))?;
        return Ok(failure.map_or(Ok(Reply::Status(text.to_string_lossy().into())), Err));
    } else if let Some(number) = number(&field("double")?) {
        return Ok(Ok(Reply::Double(number)));
    } else if let Value::Table(map) = field("map")? {
        map.for_each(|name, value| push(name).and_then(|()| push(value)))?;
        Reply::Map
    } else if let Value::Table(set) = field("set")? {
        set.for_each(|member, _: Value| push(member))?;
        Reply::Set
    } else {
        table.sequence_values().try_for_each(|item| push(item?))?;
        Reply::Array
    };
    Ok(failure.map_or(Ok(shape(items)), Err))
}
