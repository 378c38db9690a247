//! Published messages on their way to the other members, and from them.

use std::fmt::Debug;
use std::sync::Arc;

use bytes::Bytes;

use super::Hub;

/// Takes what was published through other members.
pub trait Recipient: Debug + Send + Sync {
    /// Runs under the node's lock.
    fn receive(&self, channel: &[u8], text: &[u8]);
}

impl Hub {
    pub fn set_recipient(&self, recipient: Arc<dyn Recipient>) {
        self.enter(|inner| inner.recipient = Some(recipient));
    }

    pub fn publish(&self, channel: Bytes, text: Bytes) {
        self.with(|node| node.publish(channel, text));
    }

    pub fn are_messages_piling_up(&self) -> bool {
        self.inner.lock().node.are_messages_piling_up()
    }

    pub fn older_member(&self) -> Option<String> {
        self.inner.lock().node.older_member().map(Into::into)
    }
}
