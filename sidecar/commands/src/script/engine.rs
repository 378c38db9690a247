//! One Lua state, and the scripts that it has compiled.

use std::cell::RefCell;
use std::collections::HashMap;

use covey_resp::{Protocol, Request};
use mlua::chunk::ChunkMode;
use mlua::{Function, HookTriggers, Lua, LuaOptions, StdLib, Table, Value, VmState};

use super::meter::{self, Allowance, Meter, Resource};
use super::{bit, json, msgpack, packing, patterns, redis};
use crate::arguments::quote;
use crate::commands::Outcome;
use crate::{Context, Effect, Error};

const SOURCE: &str = "@user_script";
const STEPS_BETWEEN_CHECKS: u32 = 250;
/// Beyond these, compiled scripts are dropped, and compiled again when they are called.
const MOST_COMPILED: usize = 500;
const MOST_COMPILED_BYTES: usize = 1 << 20;

/// It takes no memory until its first script.
#[derive(Debug)]
pub struct Engine {
    allowance: Allowance,
    state: Option<State>,
}

#[derive(Debug)]
struct State {
    compiled: HashMap<String, Compiled>,
    compiled_bytes: usize,
    /// What scripts see, and the tables behind that view.
    environment: Table,
    globals: Table,
    redis: Table,
    protected_call: Function,
    /// The heap of a state that has run nothing.
    idle_memory: usize,
    lua: Lua,
}

#[derive(Debug)]
struct Compiled {
    function: Function,
    writes_nothing: bool,
}

/// The line of the script at which an error was raised.
struct Line(Option<usize>);

impl Engine {
    pub fn new(allowance: Allowance) -> Self {
        Self { allowance, state: None }
    }

    pub(crate) fn allowance(&self) -> Allowance {
        self.allowance
    }

    /// Makes sure that [`Engine::run`] knows a script.
    pub(super) fn compile(
        &mut self,
        sha: &str,
        text: impl FnOnce() -> Result<Vec<u8>, Error>,
    ) -> Result<(), Error> {
        if self.state.as_ref().is_some_and(|state| state.compiled.contains_key(sha)) {
            return Ok(());
        }
        let text = text()?;
        if text.len() > self.allowance.steps {
            return Err(Error::Exceeded(Resource::Time));
        }
        let (writes_nothing, code) = split_header(&text)?;
        let is_roomy = |state: &State| {
            state.compiled.len() < MOST_COMPILED && state.compiled_bytes < MOST_COMPILED_BYTES
        };
        let state = match self.state.take().filter(is_roomy) {
            Some(state) => state,
            None => State::new(self.allowance).map_err(broken)?,
        };
        let state = self.state.insert(state);
        let chunk = state.lua.load(code).set_name(SOURCE).set_mode(ChunkMode::Text);
        match chunk.set_environment(state.environment.clone()).into_function() {
            Ok(function) => {
                state.compiled.insert(sha.into(), Compiled { function, writes_nothing });
                state.compiled_bytes += text.len();
                Ok(())
            }
            Err(mlua::Error::SyntaxError { message, .. }) => {
                Err(Error::Whole(format!("ERR Error compiling script (new function): {message}")))
            }
            Err(error) => {
                self.state = None;
                Err(broken(error))
            }
        }
    }

    /// The first `keys` words after word 2 are keys, and the rest are arguments.
    pub(super) fn run(
        &mut self,
        sha: &str,
        context: &mut Context,
        request: Request,
        keys: usize,
        most: Effect,
    ) -> Outcome {
        let state = self.state.as_ref().expect("a script is compiled before it runs");
        let space = context.space;
        state.lua.set_app_data(Meter::new(self.allowance));
        let outcome = state.run(sha, context, request, keys, most).map_err(broken).flatten();
        context.space = space;
        let exceeded = state.lua.remove_app_data::<Meter>().and_then(|meter| meter.exceeded);
        // Lua 5.1 does not collect garbage when it meets its limit, so the next script must not inherit much.
        if state.lua.used_memory() > state.idle_memory + self.allowance.memory / 2 {
            self.state = None;
        }
        exceeded.map_or(outcome, |resource| Err(Error::Exceeded(resource)))
    }
}

fn broken(error: mlua::Error) -> Error {
    match error {
        mlua::Error::MemoryError(_) => Error::Exceeded(Resource::Memory),
        error => Error::Whole(format!("ERR {error}")),
    }
}

/// Reads a first line such as `#!lua flags=no-writes`. The code keeps its line numbers.
fn split_header(text: &[u8]) -> Result<(bool, &[u8]), Error> {
    if !text.starts_with(b"#!") {
        return Ok((false, text));
    }
    let end = text.iter().position(|byte| *byte == b'\n').ok_or(Error::Words("Invalid script shebang"))?;
    let (header, code) = text.split_at(end);
    let mut words = header.trim_ascii_end().split(|byte| b" ,=".contains(byte));
    match words.next() {
        Some(b"#!lua") => Ok((words.any(|word| word == b"no-writes"), code)),
        other => Err(Error::Whole(format!(
            "ERR Unexpected engine in script shebang: {}",
            quote(other.unwrap_or_default())
        ))),
    }
}

impl State {
    fn new(allowance: Allowance) -> mlua::Result<Self> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::default())?;
        let (redis, helpers) = (redis::library(&lua)?, patterns::library(&lua)?);
        let globals = lua.create_table_from([
            ("redis", redis.clone()),
            ("cjson", json::library(&lua)?),
            ("cmsgpack", msgpack::library(&lua)?),
            ("struct", packing::library(&lua)?),
            ("bit", bit::library(&lua)?),
        ])?;
        helpers.set("charge", lua.create_function(|lua, steps: f64| meter::charge(lua, steps as usize))?)?;
        helpers.set("explain", lua.create_function(explain)?)?;
        helpers.set("locate", lua.create_function(locate)?)?;
        let sandbox = lua.load(include_str!("sandbox.lua")).set_name("=sandbox");
        let (environment, protected_call) = sandbox.call((&globals, helpers))?;
        lua.set_global_hook(HookTriggers::new().every_nth_instruction(STEPS_BETWEEN_CHECKS), |lua, _| {
            meter::charge(lua, STEPS_BETWEEN_CHECKS as usize).map(|()| VmState::Continue)
        })?;
        let idle_memory = lua.used_memory();
        lua.set_memory_limit(idle_memory + allowance.memory)?;
        let compiled = HashMap::new();
        Ok(Self {
            compiled,
            compiled_bytes: 0,
            environment,
            globals,
            redis,
            protected_call,
            idle_memory,
            lua,
        })
    }

    fn run(
        &self,
        sha: &str,
        context: &mut Context,
        request: Request,
        keys: usize,
        most: Effect,
    ) -> mlua::Result<Outcome> {
        let (lua, script) = (&self.lua, &self.compiled[sha]);
        for (name, first, count) in [("KEYS", 3, keys), ("ARGV", 3 + keys, request.count() - 3 - keys)] {
            self.globals.raw_set(name, redis::sequence(lua, request.words(first).take(count))?)?;
        }
        lua.set_app_data(Protocol::Resp2);
        lua.set_app_data(Line(None));
        let most = if script.writes_nothing { Effect::Reads } else { most };
        let (mut room, caller) = (context.room(), RefCell::new(redis::Caller::new(context, most)));
        let (succeeded, result): (bool, Value) = lua.scope(|scope| {
            let call = scope.create_function(|lua, words| caller.borrow_mut().call(lua, words))?;
            let pcall = scope.create_function(|lua, words| caller.borrow_mut().pcall(lua, words))?;
            self.redis.raw_set("call", call)?;
            self.redis.raw_set("pcall", pcall)?;
            self.protected_call.call(&script.function)
        })?;
        if succeeded {
            return redis::to_reply(lua, result, &mut room, 0);
        }
        let has_word = match &result {
            Value::Error(error) => error.downcast_ref::<Error>().is_some(),
            other => other.is_table(),
        };
        let message = match explain(lua, result)? {
            Value::Table(_) => "ERR unknown error".into(),
            other if has_word => other.to_string()?,
            other => format!("ERR {}", other.to_string()?),
        };
        let line = lua.app_data_ref::<Line>().and_then(|line| line.0);
        let place = line.map(|line| format!(" script: {sha}, on {SOURCE}:{line}.")).unwrap_or_default();
        Ok(Err(Error::Whole(message + &place)))
    }
}

/// An error as the script that catches it sees it. Fails if the error may not be caught.
fn explain(lua: &Lua, error: Value) -> mlua::Result<Value> {
    const NO_MEMORY: &str = "not enough memory";
    let explained = match error {
        Value::Error(error) => {
            let mut cause = &*error;
            while let mlua::Error::CallbackError { cause: inner, .. } = cause {
                cause = inner;
            }
            Value::String(lua.create_string(match cause {
                mlua::Error::MemoryError(_) => NO_MEMORY.into(),
                mlua::Error::RuntimeError(message) => message.clone(),
                other => other.to_string(),
            })?)
        }
        Value::Table(table) => {
            Some(table.raw_get("err")?).filter(Value::is_string).unwrap_or(Value::Table(table))
        }
        other => other,
    };
    let lacks_memory = explained.as_string().is_some_and(|text| *text.as_bytes() == *NO_MEMORY.as_bytes());
    meter::hold(lua, if lacks_memory { usize::MAX } else { 0 }).map(|()| explained)
}

fn locate(lua: &Lua, (): ()) -> mlua::Result<()> {
    let line = (0..8).find_map(|level| {
        lua.inspect_stack(level, |frame| {
            frame.current_line().filter(|_| frame.source().source.as_deref() == Some(SOURCE))
        })?
    });
    lua.set_app_data(Line(line));
    Ok(())
}
