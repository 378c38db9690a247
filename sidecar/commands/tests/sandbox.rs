//! The sandbox and its limits. What scripts compute is compared with Redis in the differential test.

use std::time::Duration;

use covey_commands::{Allowance, Context, Engine, Error, Keyspace, Limits, Reply, Resource, find};
use covey_core::{Key, Millis, Space, Value, Write};
use covey_resp::Requests;

struct Empty;

impl Keyspace for Empty {
    fn now(&self) -> Millis {
        Millis(0)
    }

    fn read(&mut self, _: Key, f: &mut dyn FnMut(Option<Value>)) {
        f(None);
    }

    fn write(&mut self, _: Key, _: Write) {}

    fn renew(&mut self, _: Key, _: Option<Millis>) {}

    fn names(&mut self, _: Space, _: u16, _: usize, _: &mut dyn FnMut(&[u8])) -> Option<u16> {
        None
    }

    fn publish(&mut self, _: &[u8], _: &[u8]) -> usize {
        0
    }
}

fn engine() -> Engine {
    Engine::new(Allowance { steps: 500_000, time: Duration::MAX, memory: 4 << 20 })
}

fn run(engine: &mut Engine, text: &str) -> Result<Reply, Error> {
    let mut input = Requests::default();
    input.push_words(["eval", text, "0"].iter());
    let request = input.peek(&covey_resp::Limits::NONE).unwrap().unwrap();
    let limits = Limits { value: 1 << 20, reply: 1 << 20, default_ttl: None };
    Context::new(&mut Empty, Space::DEFAULT, limits)
        .with_scripts(engine)
        .execute(find(b"eval").unwrap(), request)
}

#[test]
fn no_loop_outlasts_the_allowance() {
    let mut engine = engine();
    for text in [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "while true do redis.pcall('get', 'k') end",
        "return string.rep('a', 5000):find('.-.-.-.-b')",
        "return string.rep('', 2^31 - 1)",
        "table.insert({}, -2^31 + 1, 1)",
        "local t = {} for _ = 1, 60 do t = {t, t} end return cjson.encode(t)",
    ] {
        assert_eq!(run(&mut engine, text), Err(Error::Exceeded(Resource::Time)), "{text}");
        assert_eq!(run(&mut engine, "return 1"), Ok(Reply::Integer(1)));
    }
}

#[test]
fn no_script_outgrows_its_memory() {
    let mut engine = engine();
    for text in [
        "local s = 'x' while true do s = s .. s end",
        "local s = 'x' pcall(function() while true do s = s .. s end end) return 1",
        "local s = string.rep('x', 100000) return string.rep('y', 100):gsub('.', function() return s end)",
        "local s, t = string.rep('x', 100000), {} for i = 1, 100 do t[i] = s end return cmsgpack.pack(t)",
    ] {
        assert_eq!(run(&mut engine, text), Err(Error::Exceeded(Resource::Memory)), "{text}");
        assert_eq!(run(&mut engine, "return 1"), Ok(Reply::Integer(1)));
    }
}

#[test]
fn a_script_reaches_nothing_outside_and_leaves_nothing_behind() {
    let mut engine = engine();
    let mut fails = |text: &str, words: &str| {
        let error = run(&mut engine, text).unwrap_err().to_string();
        assert!(error.contains(words), "{text}: {error}");
    };
    for name in ["io", "os", "debug", "package", "require", "dofile", "loadfile", "load", "print", "getfenv"]
    {
        fails(&format!("return {name}"), "nonexistent global");
        fails(&format!("return loadstring('return {name}')()"), "nonexistent global");
    }
    for text in
        ["x = 1", "redis.call = nil", "string.len = nil", "rawset(_G, 'x', 1)", "table.insert(math, 1)"]
    {
        fails(text, "readonly table");
    }
    fails("setmetatable(_G, nil)", "protected metatable");
    fails("getmetatable('').__index.len = nil", "attempt to index");
    fails("assert(loadstring('\\27Lua'))", "compiled code");
}

#[test]
fn depth_and_width_give_errors() {
    let mut engine = engine();
    for text in [
        "local t = {} t[1] = t return t",
        "local t = {} t[1] = t return cjson.encode(t)",
        "return cjson.decode(string.rep('[', 10000))",
        "return cmsgpack.unpack(string.rep('\\145', 10000))",
        "return cmsgpack.unpack(string.rep('\\161x', 9000))",
        "return string.rep('a', 9000):find(string.rep('a?', 9000))",
        "local function f() return (('x'):gsub('.', f)) end return f()",
    ] {
        assert!(matches!(run(&mut engine, text), Err(Error::Words(_) | Error::Whole(_))), "{text}");
    }
    // Near the size of Lua's stack a call may be refused, but must not panic.
    for count in (7940..8000).step_by(3) {
        let text = format!(
            "local t = {{}} for i = 1, {count} do t[i] = 'k' end pcall(cmsgpack.pack, unpack(t)) return redis.call('exists', unpack(t))"
        );
        assert!(matches!(run(&mut engine, &text), Ok(Reply::Integer(0)) | Err(Error::Whole(_))), "{count}");
    }
}
