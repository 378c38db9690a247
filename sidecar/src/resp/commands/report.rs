//! What the member tells of itself, under the names that tools for Redis look for.

use std::time::SystemTime;

use covey_commands::Keys;
use covey_config::WhenFull;
use covey_core::{Key, Space};
use covey_resp::{Replies, Request, matches};

use super::{COMMANDS, Command, Done, Kind, REDIS_VERSION, find};
use crate::resp::Front;
use crate::resp::arguments::{Keyword, misfit};
use crate::resp::interpreter::Interpreter;
use crate::resp::refusal::Refusal;

const MOST_DESCRIBED: usize = 1000;
const EVENTS: &str = "notify-keyspace-events";

/// Lines of `name:value`.
macro_rules! fields {
    ($($name:ident: $value:expr),+ $(,)?) => {
        [$(format!("{}:{}\r\n", stringify!($name), $value)),+].concat()
    };
}

pub fn info(interpreter: &mut Interpreter, request: Request) -> Done {
    let asks = |section: &str| request.words(1).any(|word| word.eq_ignore_ascii_case(section.as_bytes()));
    let all = request.count() == 1 || ["all", "default", "everything"].into_iter().any(asks);
    let sections = sections(&interpreter.front).into_iter().filter(|(title, _)| all || asks(title));
    let wants_calls = ["all", "everything", "commandstats"].into_iter().any(asks);
    let sections = sections.chain(wants_calls.then(|| ("Commandstats", interpreter.front.calls.report())));
    let sections: Vec<_> = sections.map(|(title, fields)| format!("# {title}\r\n{fields}")).collect();
    interpreter.out.text(&sections.join("\r\n"));
    Ok(())
}

fn sections(front: &Front) -> [(&'static str, String); 8] {
    let (Front { cache, traffic, settings, .. }, stats) = (front, front.cache.stats());
    let server = fields! {
        redis_version: REDIS_VERSION,
        covey_version: env!("CARGO_PKG_VERSION"),
        covey_member: settings.name.escape_debug(),
        covey_cluster: settings.cluster.escape_debug(),
        redis_mode: "standalone",
        process_id: std::process::id(),
        tcp_port: front.address.port(),
        uptime_in_seconds: front.started.elapsed().as_secs(),
    };
    let clients = fields! {
        connected_clients: traffic.open.get(),
        maxclients: settings.max_connections,
        tracking_clients: traffic.tracking.get(),
    };
    let memory = fields! {
        used_memory: stats.memory_bytes,
        maxmemory: stats.max_memory_bytes,
        maxmemory_policy: policy(front),
    };
    let counts = fields! {
        total_commands_processed: traffic.commands.get(),
        total_error_replies: traffic.errors.get(),
        rejected_connections: traffic.refused.get(),
        expired_keys: stats.expired,
        evicted_keys: stats.evicted,
        keyspace_hits: stats.hits,
        keyspace_misses: stats.misses,
    };
    let keyspace = (0..Space::DATABASES).filter_map(|index| {
        let keys = cache.count(Key { space: Space(index), name: &[] }).ok().filter(|keys| *keys > 0)?;
        Some(format!("db{index}:keys={keys}\r\n"))
    });
    [
        ("Server", server),
        ("Clients", clients),
        ("Memory", memory),
        ("Persistence", fields! { loading: u8::from(!cache.is_ready()) }),
        ("Stats", counts),
        ("Replication", fields! { role: "master", covey_peers: stats.peers }),
        ("Cluster", fields! { cluster_enabled: 0 }),
        ("Keyspace", keyspace.collect()),
    ]
}

fn policy(front: &Front) -> &'static str {
    match front.settings.when_full {
        WhenFull::Evict => "allkeys-lru",
        WhenFull::Reject => "noeviction",
    }
}

pub fn config(interpreter: &mut Interpreter, request: Request) -> Done {
    let Interpreter { front, out, .. } = interpreter;
    match (&*Keyword::of(&request[1]), request.count()) {
        (b"get", 3..) => {}
        (b"set", 4) if request[2].eq_ignore_ascii_case(EVENTS.as_bytes()) => {
            if !front.events.configure(&front.cache, &request[3]) {
                return Err(Refusal::Words("Invalid event class character. Use 'Ag$lshzxeKEtmdn'."));
            }
            let onset = front.events.onset();
            interpreter.confirm_after(Vec::from_iter(onset));
            return Ok(());
        }
        (b"set", 4..) => {
            return Err(Refusal::Words(
                "CONFIG SET takes only notify-keyspace-events; use the member's flags",
            ));
        }
        _ => return Err(misfit("config", &["get", "set"], request)),
    }
    let mut parameters = vec![
        ("appendonly", if front.settings.data_dir.is_some() { "yes" } else { "no" }.into()),
        ("databases", Space::DATABASES.to_string()),
        ("maxclients", front.settings.max_connections.to_string()),
        ("maxmemory", front.settings.max_memory.to_string()),
        ("maxmemory-policy", policy(front).into()),
        (EVENTS, front.events.flags()),
        ("port", front.address.port().to_string()),
        ("proto-max-bulk-len", front.settings.max_value_size.to_string()),
        ("save", String::new()),
        ("timeout", "0".into()),
    ];
    let patterns: Vec<_> = request.words(2).map(<[u8]>::to_ascii_lowercase).collect();
    parameters.retain(|(name, _)| patterns.iter().any(|pattern| matches(pattern, name.as_bytes())));
    out.map(parameters.len());
    for (name, value) in parameters {
        out.bulk(name);
        out.bulk(value);
    }
    Ok(())
}

pub fn time(interpreter: &mut Interpreter, _: Request) -> Done {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    interpreter.out.array(2);
    interpreter.out.bulk(now.as_secs().to_string());
    interpreter.out.bulk(now.subsec_micros().to_string());
    Ok(())
}

pub fn command(interpreter: &mut Interpreter, request: Request) -> Done {
    let out = &mut interpreter.out;
    match (&*Keyword::of(request.get(1).unwrap_or(b"info")), request.count()) {
        (b"info", ..=2) => {
            out.array(COMMANDS.len());
            COMMANDS.iter().for_each(|command| describe(command, out));
        }
        (b"info", ..MOST_DESCRIBED) => {
            out.array(request.count() - 2);
            for command in request.words(2).map(find) {
                match command {
                    Some(command) => describe(command, out),
                    None => out.null(),
                }
            }
        }
        (b"count", 2) => out.integer(COMMANDS.len()),
        (b"list", 2) => {
            out.array(COMMANDS.len());
            COMMANDS.iter().for_each(|command| out.bulk(command.name));
        }
        (b"docs", _) => out.map(0),
        _ => return Err(misfit("command", &["info", "count", "list"], request)),
    }
    Ok(())
}

fn describe(command: &Command, out: &mut Replies) {
    let (flag, keys) = match command.kind {
        Kind::Reads(keys) => (Some("readonly"), keys),
        Kind::Writes(keys) => (Some("write"), keys),
        Kind::Greets => (Some("no_auth"), Keys::None),
        Kind::Other => (None, Keys::None),
    };
    let first_last_step = match keys {
        Keys::None | Keys::Counted(_) => [0, 0, 0],
        Keys::Two => [1, 2, 1],
        Keys::First => [1, 1, 1],
        Keys::All => [1, -1, 1],
        Keys::Alternate => [1, -1, 2],
    };
    out.array(10);
    out.bulk(command.name);
    out.integer(command.arity);
    out.set(flag.iter().len());
    flag.into_iter().for_each(|flag| out.status(flag));
    first_last_step.into_iter().for_each(|position: i8| out.integer(position));
    // Access categories, tips, key specifications and subcommands.
    (0..4).for_each(|_| out.set(0));
}
