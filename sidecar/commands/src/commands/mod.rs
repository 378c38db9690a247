//! Every command that needs only a keyspace: its name, how many words it takes, its effect and its keys.
//!
//! A command runs only once its number of words is right, so it may index those that it requires. It reads all
//! its arguments and makes all its checks before its first write.

mod algebra;
mod bitfield;
mod bits;
mod elements;
mod hashes;
mod keys;
mod lcs;
mod lists;
mod sets;
mod sort;
mod sorted;
mod strings;

use std::sync::LazyLock;

use covey_core::Millis;
use covey_resp::Request;

use crate::arguments::{Names, SetOptions, Time, check_channel, float, integer};
use crate::collection::Kind;
use crate::{Context, Error, Layout, Reply, script};
use Effect::{Plain, Reads, Writes};
use Keys::{All, Alternate, Counted, First, Two};
use algebra::Operator::{Difference, Intersection, Union};
use elements::End::{Back, Front};
use sorted::By;

pub(crate) type Outcome = Result<Reply, Error>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    Reads,
    /// Its writes are those of ordinary caching, which a member may make by itself.
    Plain,
    /// Its writes depend on what is held, so only the decider may run it.
    Writes,
}

/// Which words are keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keys {
    None,
    First,
    Two,
    All,
    Alternate,
    /// The word at this index says how many follow it.
    Counted(usize),
}

impl Keys {
    pub fn of<'a>(self, request: Request<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let (first, step, count) = match self {
            Self::None => (1, 1, 0),
            Self::First => (1, 1, 1),
            Self::Two => (1, 1, 2),
            Self::All => (1, 1, usize::MAX),
            Self::Alternate => (1, 2, usize::MAX),
            Self::Counted(index) => {
                let count = request.get(index).and_then(covey_resp::integer).unwrap_or(0);
                (index + 1, 1, count.try_into().unwrap_or(0))
            }
        };
        request.words(first).step_by(step).take(count)
    }
}

#[derive(Debug)]
pub struct Command {
    pub name: &'static str,
    /// The number of words, with the name. A negative one is a least number.
    pub arity: i8,
    pub effect: Effect,
    pub keys: Keys,
    pub(crate) run: fn(&mut Context, Request) -> Outcome,
}

impl Command {
    pub fn takes(&self, words: usize) -> bool {
        let required = usize::from(self.arity.unsigned_abs());
        words == required || (self.arity < 0 && words > required)
    }

    /// As [`Command::effect`], which is the worst case, for one request.
    pub fn effect_of(&self, request: Request) -> Effect {
        match self.name {
            "set" if SetOptions::parse(request, Millis::default).is_ok_and(|set| set.plain().is_some()) => {
                Plain
            }
            "sort" if sort::Sorting::parse(request, Writes).is_ok_and(|sort| sort.store.is_none()) => Reads,
            _ => self.effect,
        }
    }

    /// Whether it needs [`Context::with_scripts`].
    pub fn is_scripting(&self) -> bool {
        self.name.starts_with("eval") || self.name == "script"
    }
}

pub fn find(name: &[u8]) -> Option<&'static Command> {
    static NAMES: LazyLock<Names<&Command>> =
        LazyLock::new(|| Names::new(COMMANDS.iter().map(|command| (command.name, command))));
    NAMES.find(name).copied()
}

const fn command(
    name: &'static str,
    arity: i8,
    effect: Effect,
    keys: Keys,
    run: fn(&mut Context, Request) -> Outcome,
) -> Command {
    Command { name, arity, effect, keys, run }
}

pub static COMMANDS: &[Command] = &[
    // Strings
    command("get", 2, Reads, First, strings::get),
    command("mget", -2, Reads, All, strings::mget),
    command("strlen", 2, Reads, First, strings::strlen),
    command("getrange", 4, Reads, First, strings::getrange),
    command("substr", 4, Reads, First, strings::getrange),
    command("set", -3, Writes, First, strings::set),
    command("setex", 4, Plain, First, |c, r| strings::set_expiring(c, r, Time::Ex)),
    command("psetex", 4, Plain, First, |c, r| strings::set_expiring(c, r, Time::Px)),
    command("setnx", 3, Writes, First, strings::msetnx),
    command("mset", -3, Plain, Alternate, strings::mset),
    command("msetnx", -3, Writes, Alternate, strings::msetnx),
    command("getset", 3, Writes, First, strings::getset),
    command("getdel", 2, Writes, First, strings::getdel),
    command("getex", -2, Plain, First, strings::getex),
    command("append", 3, Writes, First, strings::append),
    command("setrange", 4, Writes, First, strings::setrange),
    command("incr", 2, Writes, First, |c, r| strings::increment(c, r, 1)),
    command("decr", 2, Writes, First, |c, r| strings::increment(c, r, -1)),
    command("incrby", 3, Writes, First, |c, r| strings::increment(c, r, integer(&r[2])?)),
    command("decrby", 3, Writes, First, strings::decrby),
    command("incrbyfloat", 3, Writes, First, strings::incrbyfloat),
    command("getbit", 3, Reads, First, bits::getbit),
    command("setbit", 4, Writes, First, bits::setbit),
    command("bitcount", -2, Reads, First, bits::bitcount),
    command("bitpos", -3, Reads, First, bits::bitpos),
    command("bitop", -4, Writes, Keys::None, bits::bitop),
    command("bitfield", -2, Writes, First, |c, r| bitfield::bitfield(c, r, Writes)),
    command("bitfield_ro", -2, Reads, First, |c, r| bitfield::bitfield(c, r, Reads)),
    command("lcs", -3, Reads, Two, lcs::lcs),
    // Keys
    command("sort", -2, Writes, First, |c, r| sort::sort(c, r, Writes)),
    command("sort_ro", -2, Reads, First, |c, r| sort::sort(c, r, Reads)),
    command("del", -2, Plain, All, keys::del),
    command("unlink", -2, Plain, All, keys::del),
    command("exists", -2, Reads, All, keys::exists),
    command("touch", -2, Reads, All, keys::exists),
    command("type", 2, Reads, First, keys::kind),
    command("expire", -3, Plain, First, |c, r| keys::expire(c, r, Time::Ex)),
    command("pexpire", -3, Plain, First, |c, r| keys::expire(c, r, Time::Px)),
    command("expireat", -3, Plain, First, |c, r| keys::expire(c, r, Time::ExAt)),
    command("pexpireat", -3, Plain, First, |c, r| keys::expire(c, r, Time::PxAt)),
    command("persist", 2, Plain, First, keys::persist),
    command("ttl", 2, Reads, First, |c, r| keys::ttl(c, r, Time::Ex)),
    command("pttl", 2, Reads, First, |c, r| keys::ttl(c, r, Time::Px)),
    command("expiretime", 2, Reads, First, |c, r| keys::ttl(c, r, Time::ExAt)),
    command("pexpiretime", 2, Reads, First, |c, r| keys::ttl(c, r, Time::PxAt)),
    command("rename", 3, Writes, Two, keys::rename),
    command("renamenx", 3, Writes, Two, keys::renamenx),
    command("copy", -3, Writes, Two, keys::copy),
    command("move", 3, Writes, First, keys::move_to),
    command("keys", 2, Reads, Keys::None, keys::keys),
    command("scan", -2, Reads, Keys::None, keys::scan),
    command("randomkey", 1, Reads, Keys::None, keys::randomkey),
    // Hashes
    command("hget", 3, Reads, First, hashes::hget),
    command("hmget", -3, Reads, First, hashes::hmget),
    command("hgetall", 2, Reads, First, hashes::hgetall),
    command("hkeys", 2, Reads, First, |c, r| elements::names(c, r, Kind::Hash, Layout::Array)),
    command("hvals", 2, Reads, First, hashes::hvals),
    command("hlen", 2, Reads, First, |c, r| elements::len(c, r, Kind::Hash)),
    command("hexists", 3, Reads, First, |c, r| elements::contains(c, r, Kind::Hash)),
    command("hstrlen", 3, Reads, First, hashes::hstrlen),
    command("hrandfield", -2, Reads, First, |c, r| elements::random(c, r, Kind::Hash)),
    command("hscan", -3, Reads, First, |c, r| elements::scan(c, r, Kind::Hash)),
    command("hset", -4, Writes, First, hashes::hset),
    command("hmset", -4, Writes, First, |c, r| hashes::hset(c, r).map(|_| Reply::OK)),
    command("hsetnx", 4, Writes, First, hashes::hsetnx),
    command("hdel", -3, Writes, First, |c, r| elements::remove(c, r, Kind::Hash)),
    command("hincrby", 4, Writes, First, hashes::hincrby),
    command("hincrbyfloat", 4, Writes, First, hashes::hincrbyfloat),
    // Sets
    command("smembers", 2, Reads, First, |c, r| elements::names(c, r, Kind::Set, Layout::Set)),
    command("scard", 2, Reads, First, |c, r| elements::len(c, r, Kind::Set)),
    command("sismember", 3, Reads, First, |c, r| elements::contains(c, r, Kind::Set)),
    command("smismember", -3, Reads, First, sets::smismember),
    command("srandmember", -2, Reads, First, |c, r| elements::random(c, r, Kind::Set)),
    command("sscan", -3, Reads, First, |c, r| elements::scan(c, r, Kind::Set)),
    command("sunion", -2, Reads, All, |c, r| algebra::of_sets(c, r, Union)),
    command("sinter", -2, Reads, All, |c, r| algebra::of_sets(c, r, Intersection)),
    command("sdiff", -2, Reads, All, |c, r| algebra::of_sets(c, r, Difference)),
    command("sintercard", -3, Reads, Counted(1), algebra::sintercard),
    command("sadd", -3, Writes, First, sets::sadd),
    command("srem", -3, Writes, First, |c, r| elements::remove(c, r, Kind::Set)),
    command("spop", -2, Writes, First, sets::spop),
    command("smove", 4, Writes, Two, sets::smove),
    command("sunionstore", -3, Writes, All, |c, r| algebra::store_set(c, r, Union)),
    command("sinterstore", -3, Writes, All, |c, r| algebra::store_set(c, r, Intersection)),
    command("sdiffstore", -3, Writes, All, |c, r| algebra::store_set(c, r, Difference)),
    // Lists
    command("llen", 2, Reads, First, |c, r| elements::len(c, r, Kind::List)),
    command("lindex", 3, Reads, First, lists::lindex),
    command("lrange", 4, Reads, First, lists::lrange),
    command("lpos", -3, Reads, First, lists::lpos),
    command("lpush", -3, Writes, First, |c, r| lists::push(c, r, Front)),
    command("rpush", -3, Writes, First, |c, r| lists::push(c, r, Back)),
    command("lpushx", -3, Writes, First, |c, r| lists::push_if_present(c, r, Front)),
    command("rpushx", -3, Writes, First, |c, r| lists::push_if_present(c, r, Back)),
    command("lpop", -2, Writes, First, |c, r| lists::pop(c, r, Front)),
    command("rpop", -2, Writes, First, |c, r| lists::pop(c, r, Back)),
    command("lmpop", -4, Writes, Counted(1), lists::lmpop),
    command("linsert", 5, Writes, First, lists::linsert),
    command("lset", 4, Writes, First, lists::lset),
    command("lrem", 4, Writes, First, lists::lrem),
    command("ltrim", 4, Writes, First, lists::ltrim),
    command("lmove", 5, Writes, Two, lists::lmove),
    command("rpoplpush", 3, Writes, Two, |c, r| lists::shift(c, r, Back, Front)),
    // Sorted sets
    command("zscore", 3, Reads, First, sorted::zscore),
    command("zmscore", -3, Reads, First, sorted::zmscore),
    command("zcard", 2, Reads, First, |c, r| elements::len(c, r, Kind::Sorted)),
    command("zrank", 3, Reads, First, |c, r| sorted::rank(c, r, Front)),
    command("zrevrank", 3, Reads, First, |c, r| sorted::rank(c, r, Back)),
    command("zcount", 4, Reads, First, |c, r| sorted::count(c, r, By::Score)),
    command("zlexcount", 4, Reads, First, |c, r| sorted::count(c, r, By::Name)),
    command("zrange", -4, Reads, First, |c, r| sorted::range(c, r, None)),
    command("zrevrange", -4, Reads, First, |c, r| sorted::range(c, r, Some((By::Rank, Back)))),
    command("zrangebyscore", -4, Reads, First, |c, r| sorted::range(c, r, Some((By::Score, Front)))),
    command("zrevrangebyscore", -4, Reads, First, |c, r| sorted::range(c, r, Some((By::Score, Back)))),
    command("zrangebylex", -4, Reads, First, |c, r| sorted::range(c, r, Some((By::Name, Front)))),
    command("zrevrangebylex", -4, Reads, First, |c, r| sorted::range(c, r, Some((By::Name, Back)))),
    command("zrandmember", -2, Reads, First, |c, r| elements::random(c, r, Kind::Sorted)),
    command("zscan", -3, Reads, First, |c, r| elements::scan(c, r, Kind::Sorted)),
    command("zunion", -3, Reads, Counted(1), |c, r| algebra::of_sorted(c, r, Union)),
    command("zinter", -3, Reads, Counted(1), |c, r| algebra::of_sorted(c, r, Intersection)),
    command("zdiff", -3, Reads, Counted(1), |c, r| algebra::of_sorted(c, r, Difference)),
    command("zintercard", -3, Reads, Counted(1), algebra::zintercard),
    command("zadd", -4, Writes, First, sorted::zadd),
    command("zincrby", 4, Writes, First, |c, r| sorted::zincrby(c, r, float(&r[2])?)),
    command("zrem", -3, Writes, First, sorted::zrem),
    command("zremrangebyrank", 4, Writes, First, |c, r| sorted::remove_range(c, r, By::Rank)),
    command("zremrangebyscore", 4, Writes, First, |c, r| sorted::remove_range(c, r, By::Score)),
    command("zremrangebylex", 4, Writes, First, |c, r| sorted::remove_range(c, r, By::Name)),
    command("zpopmin", -2, Writes, First, |c, r| sorted::pop(c, r, Front)),
    command("zpopmax", -2, Writes, First, |c, r| sorted::pop(c, r, Back)),
    command("zmpop", -4, Writes, Counted(1), sorted::zmpop),
    command("zrangestore", -5, Writes, Two, sorted::zrangestore),
    command("zunionstore", -4, Writes, First, |c, r| algebra::store_sorted(c, r, Union)),
    command("zinterstore", -4, Writes, First, |c, r| algebra::store_sorted(c, r, Intersection)),
    command("zdiffstore", -4, Writes, First, |c, r| algebra::store_sorted(c, r, Difference)),
    // Scripts
    command("eval", -3, Writes, Counted(2), |c, r| script::eval(c, r, Writes)),
    command("eval_ro", -3, Reads, Counted(2), |c, r| script::eval(c, r, Reads)),
    command("evalsha", -3, Writes, Counted(2), |c, r| script::evalsha(c, r, Writes)),
    command("evalsha_ro", -3, Reads, Counted(2), |c, r| script::evalsha(c, r, Reads)),
    command("script", -2, Plain, Keys::None, script::script),
    // What else scripts and transactions call
    command("publish", 3, Plain, Keys::None, publish),
    command("select", 2, Reads, Keys::None, keys::select),
    command("echo", 2, Reads, Keys::None, |_, r| Ok(Reply::Bulk(r[1].into()))),
    command("ping", -1, Reads, Keys::None, ping),
    command("time", 1, Reads, Keys::None, time),
];

fn publish(context: &mut Context, request: Request) -> Outcome {
    check_channel(&request[1]).map(|()| Reply::count(context.keyspace.publish(&request[1], &request[2])))
}

fn ping(_: &mut Context, request: Request) -> Outcome {
    match request.count() {
        1 => Ok(Reply::Status("PONG".into())),
        2 => Ok(Reply::Bulk(request[1].into())),
        _ => Err(Error::arity(request)),
    }
}

fn time(context: &mut Context, _: Request) -> Outcome {
    let millis = context.now().0;
    Ok(Reply::strings(Layout::Array, [millis / 1000, millis % 1000 * 1000].map(|part| part.to_string())))
}
