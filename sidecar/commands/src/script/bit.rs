//! `bit`: operations on 32-bit integers.

use mlua::{Lua, Table, Variadic};

type Unary = fn(u32) -> u32;
type Binary = fn(u32, u32) -> u32;

fn bits(number: f64) -> u32 {
    number.round_ties_even().rem_euclid(4_294_967_296.0) as u32
}

pub fn library(lua: &Lua) -> mlua::Result<Table> {
    let library = lua.create_table()?;
    let unary: [(_, Unary); _] = [("tobit", |x| x), ("bnot", |x| !x), ("bswap", u32::swap_bytes)];
    for (name, f) in unary {
        library.set(name, lua.create_function(move |_, x| Ok(f(bits(x)) as i32))?)?;
    }
    let folds: [(_, Binary); _] = [("band", |a, b| a & b), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)];
    for (name, f) in folds {
        let fold = move |_: &Lua, (first, rest): (f64, Variadic<f64>)| {
            Ok(rest.into_iter().map(bits).fold(bits(first), f) as i32)
        };
        library.set(name, lua.create_function(fold)?)?;
    }
    let shifts: [(_, Binary); _] = [
        ("lshift", u32::wrapping_shl),
        ("rshift", u32::wrapping_shr),
        ("arshift", |x, by| (x as i32).wrapping_shr(by) as u32),
        ("rol", u32::rotate_left),
        ("ror", u32::rotate_right),
    ];
    for (name, f) in shifts {
        library.set(name, lua.create_function(move |_, (x, by)| Ok(f(bits(x), bits(by)) as i32))?)?;
    }
    let tohex = |_: &Lua, (x, digits): (f64, Option<f64>)| {
        let digits = digits.map_or(8, |digits| bits(digits) as i32);
        let text = if digits < 0 { format!("{:08X}", bits(x)) } else { format!("{:08x}", bits(x)) };
        Ok(text[8 - digits.unsigned_abs().min(8) as usize..].to_owned())
    };
    library.set("tohex", lua.create_function(tohex)?)?;
    Ok(library)
}
