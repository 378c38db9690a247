//! Random commands, sent to Covey and to redis-server, must get the same replies.

mod templates;

use std::collections::BTreeMap;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use covey_e2e::port::Port;
use covey_e2e::program::Process;
use covey_e2e::wait::until_some;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::Server;
use super::wire::{Connection, Reply, word};
use templates::{COLLECTIONS, RARE, STRINGS, SURVEY};

const SEEDS: u64 = 4;
const PIPELINES: usize = 150;
const UNORDERED: &str = "KEYS HGETALL HKEYS HVALS HRANDFIELD HSCAN SMEMBERS SRANDMEMBER SPOP SSCAN SUNION SINTER SDIFF \
                         ZRANDMEMBER ZSCAN";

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
            "HASH" | "SET" | "LIST" | "ZSET" if self.random.random_ratio(1, 20) => self.word("{ANY}"),
            "HASH" | "SET" | "LIST" | "ZSET" => name[..1].to_lowercase() + &self.word("1|2"),
            "ANY" => self.word("h1|h2|s1|s2|l1|l2|z1|z2|k1|k2"),
            "NAME" => self.word("a|b|c|ab|7||é"),
            "INDEX" => self.word("0|0|1|2|3|-1|-1|-2|-3|50|-50|x"),
            "SCORE" => self.word("0|1|1|2|3|-1.5|0.1|1e20|1.25e-7|1766210000123.456|inf|-inf|x"),
            "BOUND" => self.word("-inf|-inf|+inf|+inf|0|1|(1|2|(3|(inf|x"),
            "EDGE" => self.word("-|-|+|+|[a|(a|[b|(c|[|x"),
            "FIELD" => self.pick(&["u8|i8|u3|i17|i64|u63|u64 0|5|#1|#2|-1"]),
            "ADDING" => self.word("NX|XX|GT|LT|CH|INCR|incr"),
            "LIMIT" => self.pick(&["LIMIT 0|0|1|2|-1 0|1|2|-1|-1"]),
            "RARE" => self.pick(RARE),
            _ => unreachable!("{name}"),
        };
        choice + suffix
    }

    /// Ends outside a transaction, with a look at all that it may have changed.
    fn pipeline(&mut self, templates: &[&str]) -> Vec<String> {
        let len = self.random.random_range(1..20);
        let mut commands: Vec<_> = (0..len).map(|_| self.pick(templates)).collect();
        commands.extend(["EXEC", "MGET k1 k2 k3 k* é/1\r\n float", "DBSIZE"].map(String::from));
        commands.extend(SURVEY.iter().filter(|_| templates == COLLECTIONS).map(ToString::to_string));
        commands
    }
}

fn sorted(reply: &Reply) -> Reply {
    let Reply::List(marker, items) = reply else { return reply.clone() };
    let mut items: Vec<_> = items.iter().map(sorted).collect();
    items.sort();
    Reply::List(*marker, items)
}

/// Equal, but for an order that Redis leaves open and for the time that passed between the two servers' runs.
fn agree(command: &str, ours: &Reply, theirs: &Reply) -> bool {
    let name = command.split(' ').next().unwrap_or_default();
    let number = |reply: &Reply| reply.to_string().strip_prefix(':')?.parse::<i64>().ok().filter(|n| *n > 0);
    match (name, number(ours).zip(number(theirs))) {
        ("TTL" | "EXPIRETIME", Some((ours, theirs))) => ours.abs_diff(theirs) <= 100,
        ("PTTL" | "PEXPIRETIME", Some((ours, theirs))) => ours.abs_diff(theirs) <= 100_000,
        _ if UNORDERED.split(' ').any(|unordered| unordered == name) => sorted(ours) == sorted(theirs),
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

/// Sends the same pipelines to both servers.
struct Trial {
    servers: [Server; 2],
    port: Port,
    _redis: Process,
    _directory: tempfile::TempDir,
    /// The first for each kind of command.
    differences: BTreeMap<String, String>,
}

impl Trial {
    async fn start(servers: [Server; 2]) -> Result<Self> {
        let port = Port::reserve()?;
        let (directory, mut command) = (tempfile::tempdir()?, Command::new("redis-server"));
        command.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.address().port().to_string()]);
        command.current_dir(&directory).stdin(Stdio::null());
        let redis = Process::spawn(command, &directory.path().join("log"))?;
        Ok(Self { servers, port, _redis: redis, _directory: directory, differences: BTreeMap::new() })
    }

    /// Begins with empty databases. The seed chooses the protocol, and the member, of which one is the decider.
    async fn play(&mut self, seed: u64, pipelines: impl Iterator<Item = Vec<String>>) -> Result<()> {
        let connect = || async { Connection::open(self.port.address()).await.map(Some) };
        let mut theirs = until_some("Redis", connect).await?;
        let mut ours = self.servers[seed as usize / 2 % 2].connect().await?;
        let opening = [format!("HELLO {}", 2 + seed % 2), "FLUSHALL".into()];
        tokio::try_join!(ours.pipeline(&opening), theirs.pipeline(&opening))?;
        for commands in pipelines {
            let replies = tokio::try_join!(ours.pipeline(&commands), theirs.pipeline(&commands))?;
            let mut pairs = pair_up(&commands, &replies.0).into_iter().zip(pair_up(&commands, &replies.1));
            if let Some(((command, our), (_, their))) =
                pairs.find(|((command, a), (_, b))| !agree(command, a, b))
            {
                let kind =
                    if commands.len() == 1 { command } else { command.split(' ').next().unwrap_or_default() };
                let difference = format!(
                    "seed {seed}: {command:?} got {our:?}, and from Redis {their:?}, in {commands:?}"
                );
                self.differences.entry(kind.into()).or_insert(difference);
                tokio::try_join!(ours.pipeline(&opening), theirs.pipeline(&opening))?;
            }
        }
        Ok(())
    }

    fn finish(self) -> Result<()> {
        ensure!(
            self.differences.is_empty(),
            "{}",
            Vec::from_iter(self.differences.into_values()).join("\n\n")
        );
        Ok(())
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn random_commands_get_the_replies_of_redis() -> Result<()> {
    try_random_commands(Server::pair(&[]).await?).await
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn random_commands_get_the_replies_of_redis_from_a_hot_edge() -> Result<()> {
    try_random_commands(Server::with_hot_edge().await?).await
}

async fn try_random_commands(servers: [Server; 2]) -> Result<()> {
    let mut trial = Trial::start(servers).await?;
    for seed in 0..SEEDS {
        let mut script = Script { random: StdRng::seed_from_u64(seed), lifetimes: 0 };
        for templates in [STRINGS, COLLECTIONS] {
            trial.play(seed, (0..PIPELINES).map(|_| script.pipeline(templates))).await?;
        }
    }
    trial.finish()
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn scripts_get_the_replies_of_redis() -> Result<()> {
    let mut trial = Trial::start(Server::pair(&[]).await?).await?;
    let sha = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";
    let others = [
        "SCRIPT FLUSH".into(),
        format!("EVALSHA {sha} 0"),
        "SCRIPT LOAD return·1".into(),
        format!("SCRIPT EXISTS {sha} other"),
        format!("EVALSHA_RO {} 0", sha.to_uppercase()),
        format!("EVALSHA {sha} 1"),
        "EVAL #!lua·flags=no-writes\nreturn·redis.call('del','k') 0".into(),
        "SCRIPT KILL".into(),
        "SCRIPT LOAD".into(),
    ];
    for seed in [0, 3] {
        let scripts =
            include_str!("scripts.txt").lines().map(|text| format!("EVAL {} 2 k1 k2 a1", word(text)));
        trial.play(seed, scripts.chain(others.clone()).map(|command| vec![command])).await?;
    }
    trial.finish()
}
