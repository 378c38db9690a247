//! Every command that is known, and how this front runs it.
//!
//! Commands on keys are defined in `covey-commands`. The most frequent have a *shortcut* here, which allocates
//! nothing or which members of every release can decide. The rest concern the connection or the member.
//! A command runs only once its number of words is right, so it may index those that it requires.

mod client;
mod expiry;
mod greeting;
mod keys;
mod messages;
mod replicas;
mod report;
mod strings;
mod transaction;

use std::sync::LazyLock;

use covey_commands::arguments::Names;
use covey_commands::{Effect, Keys};
use covey_resp::Request;

use super::arguments::Time;
use super::interpreter::Interpreter;
use super::refusal::Refusal;
use super::waits::Proposal;
use crate::cache::Expiry;
use crate::cache::messages::Topic;
pub use client::Identity;
pub use messages::send_messages;
pub use strings::get;
pub use transaction::{Transaction, Watches, queue};

/// Clients turn features on by this, and client-side caching needs 7.4.
const REDIS_VERSION: &str = "7.4.0";

pub type Done = Result<(), Refusal>;
type Planned<'a> = Result<Write<'a>, Refusal>;

#[derive(Clone, Copy, Debug)]
pub enum Run {
    /// Acts and replies at once.
    Direct(fn(&mut Interpreter, Request) -> Done),
    /// Says what to write to the key in word 1. The interpreter does it, together with its neighbours.
    Planned(fn(Request) -> Planned),
    /// Reads this member's copy.
    Query(&'static covey_commands::Command),
    Job(&'static covey_commands::Command),
}

#[derive(Debug)]
pub enum Write<'a> {
    Plain(&'a [u8], Expiry),
    Owned(Proposal<'a>),
    /// The command turns out to be a `GET`.
    Nothing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Reads(Keys),
    Writes(Keys),
    /// It needs no `AUTH`.
    Greets,
    Other,
}

#[derive(Clone, Copy, Debug)]
pub struct Command {
    pub name: &'static str,
    /// Its place among [`all`].
    pub number: usize,
    /// The number of words, with the name. A negative one is a least number.
    arity: i8,
    kind: Kind,
    pub run: Run,
    /// Its definition, if it can be part of a job.
    pub shared: Option<&'static covey_commands::Command>,
}

impl Command {
    pub fn takes(&self, words: usize) -> bool {
        let required = usize::from(self.arity.unsigned_abs());
        words == required || (self.arity < 0 && words > required)
    }

    pub fn is_open(&self) -> bool {
        self.kind == Kind::Greets
    }

    pub fn is_read(&self) -> bool {
        matches!(self.kind, Kind::Reads(_))
    }

    pub fn is_write(&self) -> bool {
        matches!(self.kind, Kind::Writes(_))
    }

    /// Whether it waits for `EXEC` in a transaction.
    pub fn is_queued(&self) -> bool {
        !matches!(self.name, "exec" | "discard" | "multi" | "watch" | "quit" | "reset")
    }

    /// Whether a subscriber may send it in RESP2, where its reply must not look like a message.
    pub fn suits_subscribers(&self) -> bool {
        self.name.ends_with("subscribe") || matches!(self.name, "ping" | "quit" | "reset")
    }

    /// The keys of which a client may cache the reply.
    pub fn reads<'a>(&self, request: Request<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        if let Kind::Reads(keys) = self.kind { keys } else { Keys::None }.of(request)
    }

    /// The keys that a hot edge should hold before it runs the command.
    pub fn needs<'a>(&self, request: Request<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        match (self.kind, self.name) {
            (Kind::Reads(keys), _) => keys,
            (_, "del" | "unlink" | "watch") => Keys::All,
            (_, "getex") if request.count() == 2 => Keys::First,
            _ => Keys::None,
        }
        .of(request)
    }
}

static COMMANDS: LazyLock<Vec<Command>> = LazyLock::new(|| {
    let is_own = |name| OWN.iter().any(|own| own.name == name);
    let shared = covey_commands::COMMANDS.iter().filter(|shared| !is_own(shared.name)).map(|shared| {
        let kind = if shared.effect == Effect::Reads { Kind::Reads } else { Kind::Writes }(shared.keys);
        let run = match SHORTCUTS.iter().find(|(name, _)| *name == shared.name) {
            Some((_, shortcut)) => *shortcut,
            None if shared.effect == Effect::Reads && !shared.is_scripting() => Run::Query(shared),
            None => Run::Job(shared),
        };
        Command { name: shared.name, number: 0, arity: shared.arity, kind, run, shared: Some(shared) }
    });
    // The database that a job selects would not outlast it.
    let own = OWN.iter().map(|own| Command {
        shared: covey_commands::find(own.name.as_bytes()).filter(|_| own.name != "select"),
        ..*own
    });
    shared.chain(own).enumerate().map(|(number, command)| Command { number, ..command }).collect()
});

pub fn all() -> &'static [Command] {
    &COMMANDS
}

#[inline]
pub fn find(name: &[u8]) -> Option<&'static Command> {
    static NAMES: LazyLock<Names<&Command>> =
        LazyLock::new(|| Names::new(COMMANDS.iter().map(|command| (command.name, command))));
    NAMES.find(name).copied()
}

static SHORTCUTS: &[(&str, Run)] = &[
    ("get", Run::Direct(strings::get)),
    ("mget", Run::Direct(strings::mget)),
    ("mset", Run::Direct(strings::mset)),
    ("del", Run::Direct(keys::del)),
    ("unlink", Run::Direct(keys::del)),
    ("keys", Run::Direct(keys::keys)),
    ("set", Run::Planned(strings::set)),
    ("setex", Run::Planned(|request| strings::set_expiring(request, Time::Ex))),
    ("psetex", Run::Planned(|request| strings::set_expiring(request, Time::Px))),
    ("setnx", Run::Planned(strings::setnx)),
    ("getex", Run::Planned(strings::getex)),
    ("getdel", Run::Planned(strings::getdel)),
    ("getset", Run::Planned(strings::getset)),
    ("append", Run::Planned(strings::append)),
    ("incr", Run::Planned(|_| strings::increment(1))),
    ("decr", Run::Planned(|_| strings::increment(-1))),
    ("incrby", Run::Planned(strings::incrby)),
    ("decrby", Run::Planned(strings::decrby)),
    ("incrbyfloat", Run::Planned(strings::incrbyfloat)),
    ("expire", Run::Planned(|request| expiry::expire(request, Time::Ex))),
    ("pexpire", Run::Planned(|request| expiry::expire(request, Time::Px))),
    ("expireat", Run::Planned(|request| expiry::expire(request, Time::ExAt))),
    ("pexpireat", Run::Planned(|request| expiry::expire(request, Time::PxAt))),
    ("persist", Run::Planned(expiry::persist)),
];

const fn own(
    name: &'static str,
    arity: i8,
    kind: Kind,
    run: fn(&mut Interpreter, Request) -> Done,
) -> Command {
    Command { name, number: 0, arity, kind, run: Run::Direct(run), shared: None }
}

static OWN: &[Command] = &[
    own("dbsize", 1, Kind::Reads(Keys::None), keys::dbsize),
    own("flushdb", -1, Kind::Writes(Keys::None), keys::flushdb),
    own("flushall", -1, Kind::Writes(Keys::None), keys::flushall),
    own("wait", 3, Kind::Other, replicas::wait),
    own("multi", 1, Kind::Other, transaction::multi),
    own("exec", 1, Kind::Other, transaction::exec),
    own("discard", 1, Kind::Other, transaction::discard),
    own("watch", -2, Kind::Other, transaction::watch),
    own("unwatch", 1, Kind::Other, transaction::unwatch),
    own("publish", 3, Kind::Other, messages::publish),
    own("subscribe", -2, Kind::Other, |i, request| messages::subscribe(i, request, Topic::Channel)),
    own("psubscribe", -2, Kind::Other, |i, request| messages::subscribe(i, request, Topic::Pattern)),
    own("unsubscribe", -1, Kind::Other, |i, request| messages::unsubscribe(i, request, Topic::Channel)),
    own("punsubscribe", -1, Kind::Other, |i, request| messages::unsubscribe(i, request, Topic::Pattern)),
    own("pubsub", -2, Kind::Other, messages::pubsub),
    own("ping", -1, Kind::Other, greeting::ping),
    own("echo", 2, Kind::Other, greeting::echo),
    own("hello", -1, Kind::Greets, greeting::hello),
    own("auth", -2, Kind::Greets, greeting::auth),
    own("quit", -1, Kind::Greets, greeting::quit),
    own("reset", 1, Kind::Greets, greeting::reset),
    own("select", 2, Kind::Other, greeting::select),
    own("client", -2, Kind::Other, client::client),
    own("info", -1, Kind::Other, report::info),
    own("command", -1, Kind::Other, report::command),
    own("config", -2, Kind::Other, report::config),
    own("time", 1, Kind::Other, report::time),
    own("function", -2, Kind::Other, keys::function),
    own("cluster", -2, Kind::Other, |_, _| Err(Refusal::Words("This instance has cluster support disabled"))),
];
