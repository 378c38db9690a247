//! Why a command failed, in the words of Redis: clients act on the first word, and some on more.

pub use covey_commands::arguments::quote;
use covey_resp::ProtocolError;

use crate::cache::Error;
use crate::cache::jobs::Failure;

/// Clients send these to learn what a server is, and go on only if the error is that of a Redis without them.
const PROBES: [&str; 3] = ["sentinel", "waitaof", "readonly"];

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("ERR {0}")]
    Words(&'static str),
    #[error("ERR syntax error")]
    Syntax,
    #[error("ERR Syntax error in HELLO option '{0}'")]
    HelloOption(String),
    #[error("ERR Unsupported option {0}")]
    Option(String),
    #[error("ERR wrong number of arguments for '{0}' command")]
    Arity(String),
    #[error("{} unknown command '{}'; COMMAND LIST shows the ones that Covey supports", unknown_word(.0), .0)]
    Unknown(String),
    #[error(
        "ERR Can't execute '{0}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context"
    )]
    Subscribed(&'static str),
    #[error("EXECABORT after WATCH a transaction may hold only commands on keys, scripts and PUBLISH")]
    Unwatchable,
    #[error("ERR unknown subcommand '{1}' of '{0}'; Covey does not support it")]
    Subcommand(&'static str, String),
    #[error("ERR the reply would be longer than {0} bytes; ask for fewer keys at a time")]
    ReplyTooLong(usize),
    #[error("ERR the transaction would be longer than {0} bytes; split it")]
    TransactionTooLong(u32),
    #[error("ERR Protocol error: {0}{1}")]
    Protocol(ProtocolError, &'static str),
    #[error("NOAUTH Authentication required.")]
    Unauthenticated,
    #[error("WRONGPASS invalid username-password pair or user is disabled.")]
    WrongPassword,
    #[error("NOPROTO unsupported protocol version")]
    ProtocolVersion,
    #[error("EXECABORT Transaction discarded because of previous errors.")]
    Aborted,
    #[error("{} {}", error_word(.0), .0)]
    Cache(#[from] Error),
    #[error("{} {}", failure_word(.0), .0)]
    Job(#[from] Failure),
    #[error(transparent)]
    Command(#[from] covey_commands::Error),
}

impl Refusal {
    pub fn of_frame(error: ProtocolError, is_admitted: bool) -> Self {
        use ProtocolError::{RequestTooLong, TooManyWords, WordTooLong};
        match error {
            TooManyWords(_) | WordTooLong { .. } | RequestTooLong(_) if !is_admitted => Self::Unauthenticated,
            WordTooLong { .. } => Self::Protocol(error, "; make it smaller, or raise --max-value-size"),
            _ => Self::Protocol(error, ""),
        }
    }
}

/// Clients retry on `LOADING` and `TRYAGAIN`, so those are only for commands that had no effect.
fn error_word(error: &Error) -> &'static str {
    match error {
        Error::NotReady(_) => "LOADING",
        Error::Stale(_) | Error::CutOff => "MASTERDOWN",
        Error::ReadOnly => "READONLY",
        Error::Full => "OOM",
        Error::NoMajority | Error::Busy(_) | Error::NotHeld => "TRYAGAIN",
        Error::Undecided | Error::Unseen(_) => "UNDECIDED",
        Error::Unsupported => "UPGRADING",
        _ => "ERR",
    }
}

fn failure_word(failure: &Failure) -> &'static str {
    match failure {
        Failure::Cache(error) => error_word(error),
        Failure::OlderMember(_) => "UPGRADING",
        Failure::Exceeded(_) => "LIMIT",
        Failure::Contended => "TRYAGAIN",
    }
}

/// Some clients turn an `ERR` into a value such as `false`, and the application would never know.
fn unknown_word(command: &str) -> &'static str {
    if PROBES.iter().any(|probe| probe.eq_ignore_ascii_case(command)) { "ERR" } else { "UNSUPPORTED" }
}
