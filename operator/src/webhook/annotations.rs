//! What a pod may say about its edge member. A misspelt annotation is refused, or a member meant to be
//! read-only could write.

use covey_config::{CopyKind, ParseError, format_size, parse_size};
use serde_json::{Value, json};

use crate::cache::Cache;
use crate::edge::{self, Holding};
use crate::field::Invalid;
use crate::member::Ports;
use crate::pod::Labels;

const PREFIX: &str = "covey.dev/";
const KNOWN: &str = "copy, max-memory, pin-prefixes, read-only, http-port, ops-port, redis-port, cpu-request, \
                     cpu-limit, memory-request and memory-limit";
/// The meaning of other annotations depends on these, so they are read first, in this order.
const FIRST: [&str; 2] = ["copy", "max-memory"];

#[derive(Debug)]
pub struct Options {
    pub holding: Holding,
    pub read_only: bool,
    pub ports: Ports,
    /// To be laid over the container's `resources`.
    pub resources: Value,
}

impl Options {
    pub fn read(cache: &Cache, annotations: &Labels) -> Result<Self, Invalid> {
        let (holding, ports) = (cache.edges.clone(), Ports::of(cache));
        let mut options = Self { holding, read_only: false, ports, resources: json!({}) };
        let mut ours: Vec<_> =
            annotations.iter().filter_map(|(key, value)| Some((key.strip_prefix(PREFIX)?, value))).collect();
        ours.sort_by_key(|(name, _)| FIRST.iter().position(|first| first == name).unwrap_or(FIRST.len()));
        for (name, value) in ours {
            let refuse = |complaint| Invalid::new(format!("the annotation {PREFIX}{name}"), complaint);
            options.set(cache, name, value.trim()).map_err(refuse)?;
        }
        Ok(options)
    }

    fn set(&mut self, cache: &Cache, name: &str, value: &str) -> Result<(), String> {
        match name {
            "copy" => self.holding.copy = copy(value)?,
            "max-memory" | "pin-prefixes" if !self.holding.is_hot() => {
                return Err(format!(
                    "is for hot edges, since a full copy holds the whole cache; remove it or add {PREFIX}copy: hot"
                ));
            }
            "max-memory" => self.holding.max_memory = edge::parse_limit(value)?,
            "pin-prefixes" => {
                self.holding.pin_prefixes = value.parse().map_err(|error: ParseError| error.to_string())?;
            }
            "read-only" => {
                let flag = value.to_ascii_lowercase().parse();
                self.read_only = flag.map_err(|_| format!("is {value:?}; write \"true\" or \"false\""))?;
            }
            "http-port" => self.ports.http = port(value)?,
            "ops-port" => self.ports.ops = port(value)?,
            "redis-port" => self.ports.redis = Some(port(value)?),
            "cpu-request" => self.resources["requests"]["cpu"] = cpu(value)?,
            "cpu-limit" => self.resources["limits"]["cpu"] = cpu(value)?,
            "memory-request" => self.resources["requests"]["memory"] = memory(value, 0)?,
            "memory-limit" => {
                let held = self.holding.laid_over(cache.settings.clone()).max_memory;
                self.resources["limits"]["memory"] = memory(value, held)?;
            }
            _ => return Err(format!("is unknown; after {PREFIX} there are {KNOWN}")),
        }
        Ok(())
    }
}

fn copy(text: &str) -> Result<CopyKind, String> {
    let mut kinds = [CopyKind::Full, CopyKind::Hot].into_iter();
    let named = kinds.find(|kind| text.eq_ignore_ascii_case(&kind.to_string()));
    named.ok_or_else(|| format!("is {text:?}; write full or hot"))
}

fn port(text: &str) -> Result<u16, String> {
    // The member has no right to bind a lower one.
    let number = text.parse().ok().filter(|number| *number >= 1024);
    number.ok_or_else(|| format!("is {text:?}; write a port from 1024 to 65535"))
}

fn cpu(text: &str) -> Result<Value, String> {
    let number = text.strip_suffix('m').unwrap_or(text);
    let sound =
        number.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') && number.parse::<f64>().is_ok();
    sound
        .then(|| text.into())
        .ok_or_else(|| format!("is {text:?}; write cores or thousandths, such as 0.5 or 100m"))
}

fn memory(text: &str, must_exceed: u64) -> Result<Value, String> {
    match parse_size(text).map_err(|error| error.to_string())? {
        bytes if bytes > must_exceed => Ok(format_size(bytes).into()),
        _ => Err(format!(
            "is {text:?}; write more than {}, which the member may hold",
            format_size(must_exceed)
        )),
    }
}
