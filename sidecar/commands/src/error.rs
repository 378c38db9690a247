//! Why a command failed, in the words of Redis: clients act on the first word, and some on more.

use covey_core::MAX_KEY_LEN;
use covey_resp::Request;

use crate::Resource;
use crate::arguments::quote;

/// A command that fails has written nothing. A script keeps what it wrote before, unless it is [`Error::Exceeded`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("ERR {0}")]
    Words(&'static str),
    /// With its first word.
    #[error("{0}")]
    Whole(String),
    #[error("ERR syntax error")]
    Syntax,
    #[error("ERR value is not an integer or out of range")]
    NotInteger,
    #[error("ERR value is not a valid float")]
    NotFloat,
    #[error("ERR wrong number of arguments for '{0}' command")]
    Arity(String),
    #[error("WRONGTYPE Operation against a key holding the wrong kind of value")]
    WrongType,
    #[error("ERR the key is empty; give it at least one byte")]
    EmptyKey,
    #[error("ERR the key has {0} bytes; shorten it to {MAX_KEY_LEN}")]
    KeyTooLong(usize),
    #[error(
        "OOM the value would have {len} bytes, and the limit is {limit}; make it smaller, or raise --max-value-size"
    )]
    TooLarge { len: usize, limit: usize },
    #[error("ERR the reply would be longer than {0} bytes; ask for less at a time")]
    ReplyTooLong(usize),
    /// The work was stopped, and the caller must undo its writes.
    #[error("LIMIT the script has used up its {0}, and has written nothing; give it less to do at a time")]
    Exceeded(Resource),
}

impl Error {
    pub(crate) fn arity(request: Request) -> Self {
        Self::Arity(name(request))
    }

    /// A message that ends by naming the command.
    pub(crate) fn of_command(message: &str, request: Request) -> Self {
        Self::Whole(format!("ERR {message} '{}' command", name(request)))
    }
}

fn name(request: Request) -> String {
    quote(&request[0]).to_lowercase()
}
