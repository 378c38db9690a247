//! What a running script has used. Lua's instructions and every helper that can take long are charged here.

use std::fmt;
use std::time::{Duration, Instant};

use mlua::Lua;

/// Helpers copy or compare about this many bytes in the time of one instruction.
const BYTES_IN_STEP: usize = 32;

/// What one run of a script may use.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    /// Lua's instructions, or the like. They do not depend on how busy the machine is.
    pub steps: usize,
    pub time: Duration,
    /// Bytes in Lua's heap.
    pub memory: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    Time,
    Memory,
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(if *self == Self::Time { "time" } else { "memory" })
    }
}

#[derive(Debug)]
pub(super) struct Meter {
    left: Allowance,
    began: Instant,
    /// Once it is set, every charge fails, and the script cannot catch that.
    pub exceeded: Option<Resource>,
}

impl Meter {
    pub fn new(allowance: Allowance) -> Self {
        Self { left: allowance, began: Instant::now(), exceeded: None }
    }
}

fn check(lua: &Lua, excess: impl FnOnce(&mut Meter) -> Option<Resource>) -> mlua::Result<()> {
    let Some(mut meter) = lua.app_data_mut::<Meter>() else { return Ok(()) };
    meter.exceeded = meter.exceeded.or_else(|| excess(&mut meter));
    meter.exceeded.map_or(Ok(()), |_| Err(mlua::Error::runtime("the script was stopped")))
}

pub(super) fn charge(lua: &Lua, steps: usize) -> mlua::Result<()> {
    check(lua, |meter| {
        meter.left.steps = meter.left.steps.saturating_sub(steps);
        (meter.left.steps == 0 || meter.began.elapsed() > meter.left.time).then_some(Resource::Time)
    })
}

pub(super) fn charge_bytes(lua: &Lua, bytes: usize) -> mlua::Result<()> {
    charge(lua, 20 + bytes / BYTES_IN_STEP)
}

/// Must precede the growth of a buffer outside Lua's heap to `len` bytes.
pub(super) fn hold(lua: &Lua, len: usize) -> mlua::Result<()> {
    check(lua, |meter| (len > meter.left.memory / 2).then_some(Resource::Memory))
}
