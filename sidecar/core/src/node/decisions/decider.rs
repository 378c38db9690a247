//! What gives operations their meaning. The core only carries them to the member that decides.

use std::fmt::Debug;

use bytes::Bytes;

use super::Transaction;
use crate::{Edit, Key, Millis, Value, Version};

/// Its methods run on the member that decides, under the node's lock, one operation at a time.
pub trait Decider: Debug + Send {
    /// Decides an operation on one key. It must not read the store.
    fn decide(&mut self, operation: &[u8], key: Key, current: Current, now: Millis) -> Decision;

    /// Decides an operation on any keys, and gives the reply. `key` is the one that the request named.
    fn transact(&mut self, operation: &[u8], key: Key, transaction: &mut Transaction) -> Bytes {
        transaction.decide_with(self, operation, key)
    }
}

/// What a key holds after all decisions so far.
#[derive(Clone, Copy, Debug, Default)]
pub struct Current<'a> {
    /// Also of a dead entry, while that is remembered.
    pub version: Option<Version>,
    pub value: Option<Value<'a>>,
}

#[derive(Debug, Default)]
pub struct Decision {
    pub write: Option<Write>,
    /// For the caller.
    pub reply: Bytes,
    /// The write follows this version, which must not be below the key's. See [`crate::Node::write_after`].
    pub after: Option<Version>,
    /// The answer waits for every connected member, and not only for a majority.
    pub everywhere: bool,
}

#[derive(Debug)]
pub enum Write {
    /// The content type must not be longer than [`crate::MAX_CONTENT_TYPE_LEN`].
    Put {
        bytes: Bytes,
        content_type: Option<Bytes>,
        deadline: Option<Millis>,
    },
    /// As a put of the edited value. Peers that hold the current value are sent only the edit.
    Edit {
        edit: Edit,
        content_type: Option<Bytes>,
        deadline: Option<Millis>,
    },
    Delete,
}
