//! Random commands, sent to Covey and to redis-server, must get the same replies.

use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use covey_e2e::port::Port;
use covey_e2e::program::Process;
use covey_e2e::wait::until_some;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::Server;
use super::wire::{Connection, Reply};

const SEEDS: u64 = 6;
const PIPELINES: usize = 150;

/// A capital word between braces is a choice from `Script::word`, and `a|b` is one of the two.
const COMMANDS: &[&str] = &[
    "GET {KEY}",
    "get|TYPE|STRLEN|GETDEL|PERSIST|INCR|DECR {KEY}",
    "MGET|EXISTS|TOUCH|DEL|UNLINK {KEY} {KEY} {KEY}",
    "SET {KEY} {VALUE}",
    "SET {KEY} {VALUE} {OPTION}",
    "SET {KEY} {VALUE} {OPTION} {OPTION}",
    "SET {KEY} {VALUE} {OPTION} {OPTION} {OPTION}",
    "SETEX {KEY} {SECONDS}|{ODD} {VALUE}",
    "PSETEX {KEY} {SECONDS}000|0|x {VALUE}",
    "SETNX|GETSET|APPEND|INCRBY|DECRBY {KEY} {VALUE}",
    "MSET {KEY} {VALUE} {KEY} {VALUE}",
    "GETEX {KEY}",
    "GETEX {KEY} {DEADLINE}|PERSIST",
    "GETEX {KEY} {DEADLINE}|PERSIST {DEADLINE}|PERSIST|KEEPTTL|NX",
    "EXPIRE {KEY} {SECONDS}|{ODD}",
    "EXPIRE {KEY} {SECONDS}|{SECONDS}|{ODD} {RULE}",
    "PEXPIRE {KEY} {SECONDS}000|-5|9223372036854775807 {RULE} {RULE}",
    "EXPIREAT {KEY} {DATE}|1|-1 {RULE}",
    "PEXPIREAT {KEY} {DATE}000|{DATE}600",
    "TTL|PTTL|EXPIRETIME|PEXPIRETIME {KEY}",
    "TTL|PTTL|EXPIRETIME|PEXPIRETIME {KEY}",
    // Halves and quarters are exact in Redis's binary arithmetic too.
    "INCRBYFLOAT float 0.5|-1.25|3|2e2|x|inf|nan",
    "SET float 10.50|5.0e3|text|-0.5",
    "KEYS *|k?|k[1-2]|[^k]*|*[x|*1*|k\\*|k[2-1]*",
    "SCAN 0|x COUNT 0|-1|x",
    "SELECT 0|0|1|16|-1|x",
    "{RARE}",
    "{RARE}",
];

const RARE: &[&str] = &[
    "MULTI",
    "MULTI",
    "EXEC",
    "EXEC",
    "EXEC",
    "DISCARD",
    "FLUSHDB|FLUSHALL SYNC|ASYNC|x",
    "GET|SET|MSET|EXPIRE|ECHO|PING|SELECT|INCRBY {KEY}",
    "GET|SET|MSET|PING|DBSIZE|PERSIST {KEY} {KEY} {KEY}",
    "CLIENT SETNAME app||é",
    "CLIENT GETNAME",
    "AUTH default|other secret",
    "CLUSTER INFO",
    "FUNCTION FLUSH",
    "WAIT 0|x 0|-1|x",
];

struct Script {
    random: StdRng,
    lifetimes: u64,
}

impl Script {
    fn pick(&mut self, templates: &[&str]) -> String {
        let words = templates.choose(&mut self.random).unwrap().split(' ');
        words.map(|choices| self.word(choices)).collect::<Vec<_>>().join(" ")
    }

    fn word(&mut self, choices: &str) -> String {
        let word = *choices.split('|').collect::<Vec<_>>().choose(&mut self.random).unwrap();
        let Some((name, suffix)) = word.strip_prefix('{').and_then(|word| word.split_once('}')) else {
            return word.into();
        };
        let choice = match name {
            "KEY" => self.word("k1|k2|k3|k*|é/1\r\n"),
            "VALUE" => self.word("1|1|-7|0|42|text||007|+1|1.5|9223372036854775807|-9223372036854775808"),
            "OPTION" => self.word("NX|XX|GET|get|KEEPTTL|{DEADLINE}|{DEADLINE}|{DEADLINE}|{BAD}"),
            "DEADLINE" => self.pick(&["EX {SECONDS}", "px {SECONDS}000", "EXAT {DATE}|1", "PXAT {DATE}000"]),
            "BAD" => self.pick(&["EX {ODD}", "PX", "PERSIST", "other"]),
            "ODD" => self.word("0|-1|x|1.5|9223372036854775807|9223372036854775"),
            "RULE" => self.word("NX|XX|GT|LT|gt|lt|xx|other"),
            "DATE" => self.word("4000000000|4000001000|4000002000"),
            // No two lie close together, or GT and LT would depend on the speed of the test.
            "SECONDS" => {
                self.lifetimes += 1;
                (self.lifetimes * 7919 % 100_003 * 1000 + 1000).to_string()
            }
            "RARE" => self.pick(RARE),
            _ => unreachable!("{name}"),
        };
        choice + suffix
    }

    /// Ends outside a transaction, with a look at all that it may have changed.
    fn pipeline(&mut self) -> Vec<String> {
        let len = self.random.random_range(1..20);
        let mut commands: Vec<_> = (0..len).map(|_| self.pick(COMMANDS)).collect();
        commands.extend(["EXEC", "MGET k1 k2 k3 k* é/1\r\n float", "DBSIZE"].map(String::from));
        commands
    }
}

/// Equal, but for the order of keys and for the time that passed between the two servers' runs.
fn agree(command: &str, ours: &Reply, theirs: &Reply) -> bool {
    let name = command.split(' ').next().unwrap_or_default();
    let number = |reply: &Reply| reply.to_string().strip_prefix(':')?.parse::<i64>().ok().filter(|n| *n > 0);
    let sorted = |reply: &Reply| reply.items().iter().cloned().collect::<std::collections::BTreeSet<_>>();
    match (name, number(ours).zip(number(theirs))) {
        ("TTL" | "EXPIRETIME", Some((ours, theirs))) => ours.abs_diff(theirs) <= 100,
        ("PTTL" | "PEXPIRETIME", Some((ours, theirs))) => ours.abs_diff(theirs) <= 100_000,
        ("KEYS", _) if !ours.items().is_empty() => sorted(ours) == sorted(theirs),
        _ => ours == theirs,
    }
}

/// Each command with its reply, which for a queued one is within that of `EXEC`.
fn pair_up<'a>(commands: &'a [String], replies: &[Reply]) -> Vec<(&'a str, Reply)> {
    let (mut pairs, mut queued) = (Vec::new(), Vec::new());
    for (command, reply) in commands.iter().map(String::as_str).zip(replies) {
        if command == "EXEC" && !queued.is_empty() && reply.items().len() == queued.len() {
            pairs.extend(queued.drain(..).zip(reply.items().iter().cloned()));
            continue;
        } else if matches!(command, "EXEC" | "DISCARD") {
            queued.clear();
        } else if reply.to_string() == "+QUEUED" {
            queued.push(command);
        }
        pairs.push((command, reply.clone()));
    }
    pairs
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn random_commands_get_the_replies_of_redis() -> Result<()> {
    let ([covey, _peer], port) = (Server::pair(&[]).await?, Port::reserve()?);
    let (directory, mut command) = (tempfile::tempdir()?, Command::new("redis-server"));
    command.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.address().port().to_string()]);
    command.current_dir(&directory).stdin(Stdio::null());
    let _redis = Process::spawn(command, &directory.path().join("log"))?;

    for seed in 0..SEEDS {
        let connect = || async { Connection::open(port.address()).await.map(Some) };
        let (mut ours, mut theirs) = (covey.connect().await?, until_some("Redis", connect).await?);
        let opening = [format!("HELLO {}", 2 + seed % 2), "FLUSHALL".into()];
        tokio::try_join!(ours.pipeline(&opening), theirs.pipeline(&opening))?;
        let mut script = Script { random: StdRng::seed_from_u64(seed), lifetimes: 0 };
        for _ in 0..PIPELINES {
            let commands = script.pipeline();
            let (ours, theirs) = tokio::try_join!(ours.pipeline(&commands), theirs.pipeline(&commands))?;
            for ((command, ours), (_, theirs)) in
                pair_up(&commands, &ours).iter().zip(pair_up(&commands, &theirs))
            {
                ensure!(
                    agree(command, ours, &theirs),
                    "seed {seed}: {command:?} got {ours:?}, and from Redis {theirs:?}, in {commands:#?}"
                );
            }
        }
    }
    Ok(())
}
