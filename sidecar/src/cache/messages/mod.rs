//! Publishing and subscribing. A message goes to every member, which hands it to its own subscribers.
//!
//! Nothing is stored. A publisher never waits for a subscriber: one that falls too far behind is cut off, so
//! it never has a silent gap.

mod census;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use covey_resp::matches;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Cache;
use crate::budget::{Busy, Share, Use};
use crate::hub::Recipient;

/// What may wait for one subscriber, beside the newest message.
const BACKLOG: usize = 8 << 20;
/// The bookkeeping for one subscription, roughly.
const OVERHEAD: usize = 512;
/// How long a publisher lets its messages leave before it goes on regardless.
const PATIENCE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
}

#[derive(Debug)]
pub struct Letter {
    /// The pattern that the channel fits, unless it was subscribed to by name.
    pub pattern: Option<Bytes>,
    pub channel: Bytes,
    pub content: Content,
}

#[derive(Debug)]
pub enum Content {
    Text(Bytes),
    /// Keys that a client must forget. `None` stands for all of them.
    Keys(Option<Vec<Box<[u8]>>>),
}

impl Letter {
    fn weight(&self) -> usize {
        let content = match &self.content {
            Content::Text(text) => text.len(),
            Content::Keys(keys) => keys.iter().flatten().map(|key| size_of_val(key) + key.len()).sum(),
        };
        2 * size_of::<Self>() + self.channel.len() + content
    }
}

#[derive(Debug)]
struct Mailbox {
    pending: Mutex<Pending>,
    bell: Notify,
}

#[derive(Debug)]
struct Pending {
    /// `None` once a letter has not fitted.
    letters: Option<VecDeque<Letter>>,
    share: Share,
}

impl Mailbox {
    fn post(&self, letter: Letter) {
        let Pending { letters, share } = &mut *self.pending.lock();
        match letters {
            Some(letters) if share.bytes() <= BACKLOG && share.try_take(share.bytes() + letter.weight()) => {
                letters.push_back(letter);
            }
            _ => {
                *letters = None;
                share.hold(0);
            }
        }
        self.bell.notify_one();
    }
}

/// The mailboxes under each name, by the ids of their subscribers.
type Directory = BTreeMap<Bytes, BTreeMap<u64, Arc<Mailbox>>>;

/// This member's subscribers. It may be called under any lock.
#[derive(Debug, Default)]
pub struct Broker {
    /// By [`Topic`].
    directories: Mutex<[Directory; 2]>,
    census: census::Census,
}

impl Broker {
    /// Shows `f` each subscription that a channel fits, and gives their number.
    fn visit(&self, channel: &[u8], mut f: impl FnMut(Option<&Bytes>, &Mailbox)) -> usize {
        let [channels, patterns] = &*self.directories.lock();
        let fitting = patterns.iter().filter(|(pattern, _)| matches(pattern, channel));
        let named = channels.get(channel).map(|mailboxes| (None, mailboxes));
        let mut count = 0;
        for (pattern, mailboxes) in
            named.into_iter().chain(fitting.map(|(pattern, all)| (Some(pattern), all)))
        {
            mailboxes.values().for_each(|mailbox| f(pattern, mailbox));
            count += mailboxes.len();
        }
        count
    }

    pub fn audience(&self, channel: &[u8]) -> usize {
        self.visit(channel, |_, _| {})
    }

    /// Hands a message to this member's subscribers, and gives their number.
    pub fn deliver(&self, channel: &Bytes, text: &Bytes) -> usize {
        self.visit(channel, |pattern, mailbox| {
            let content = Content::Text(text.clone());
            mailbox.post(Letter { pattern: pattern.cloned(), channel: channel.clone(), content });
        })
    }

    /// Hands something to one subscriber, if it has subscribed to the channel by name.
    pub fn deliver_to(&self, id: u64, channel: Bytes, content: Content) {
        if let Some(mailbox) =
            self.directories.lock()[Topic::Channel as usize].get(&channel).and_then(|all| all.get(&id))
        {
            mailbox.post(Letter { pattern: None, channel, content });
        }
    }

    /// Shows `f` the number of subscribers under each name.
    pub fn survey(&self, topic: Topic, mut f: impl FnMut(&Bytes, usize)) {
        self.directories.lock()[topic as usize].iter().for_each(|(name, mailboxes)| f(name, mailboxes.len()));
    }

    fn subscribers(&self, channel: &[u8]) -> usize {
        self.directories.lock()[Topic::Channel as usize].get(channel).map_or(0, BTreeMap::len)
    }
}

impl Recipient for Broker {
    fn receive(&self, channel: &[u8], text: &[u8]) {
        if channel == census::CHANNEL {
            return self.census.receive(text);
        }
        // A slice of a frame would keep all that was read with it in memory.
        self.deliver(&Bytes::copy_from_slice(channel), &Bytes::copy_from_slice(text));
    }
}

/// It has missed a message.
#[derive(Debug)]
pub struct CutOff;

/// One client's subscriptions, which end when this is dropped.
#[derive(Debug)]
pub struct Subscriber {
    id: u64,
    broker: Arc<Broker>,
    mailbox: Arc<Mailbox>,
    names: [BTreeSet<Bytes>; 2],
    share: Share,
}

impl Subscriber {
    pub fn count(&self) -> usize {
        self.names.iter().map(BTreeSet::len).sum()
    }

    pub fn names(&self, topic: Topic) -> impl Iterator<Item = &Bytes> {
        self.names[topic as usize].iter()
    }

    pub fn subscribe(&mut self, topic: Topic, name: &[u8]) -> Result<(), Busy> {
        if !self.names[topic as usize].contains(name) {
            // Subscriptions stay for long, so they must leave room for requests.
            let (budget, bytes) = (self.share.budget(), self.share.bytes() + OVERHEAD + name.len());
            if (self.share.is_counted() && budget.spare() < budget.largest() / 2)
                || !self.share.try_take(bytes)
            {
                return Err(Busy);
            }
            let name = Bytes::copy_from_slice(name);
            self.names[topic as usize].insert(name.clone());
            self.broker.directories.lock()[topic as usize]
                .entry(name)
                .or_default()
                .insert(self.id, self.mailbox.clone());
        }
        Ok(())
    }

    pub fn unsubscribe(&mut self, topic: Topic, name: &[u8]) {
        if let Some(name) = self.names[topic as usize].take(name) {
            self.share.hold(self.share.bytes() - OVERHEAD - name.len());
            let directory = &mut self.broker.directories.lock()[topic as usize];
            if let Some(mailboxes) = directory.get_mut(&name)
                && mailboxes.remove(&self.id).is_some()
                && mailboxes.is_empty()
            {
                directory.remove(&name);
            }
        }
    }

    /// Returns when there may be a letter.
    pub async fn news(&self) {
        let is_empty = self.mailbox.pending.lock().letters.as_ref().is_some_and(VecDeque::is_empty);
        if is_empty {
            self.mailbox.bell.notified().await;
        }
    }

    pub fn take(&self) -> Result<Option<Letter>, CutOff> {
        let Pending { letters, share } = &mut *self.mailbox.pending.lock();
        let letters = letters.as_mut().ok_or(CutOff)?;
        let letter = letters.pop_front();
        match &letter {
            Some(letter) => share.hold(share.bytes() - letter.weight()),
            None => letters.shrink_to(4),
        }
        Ok(letter)
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        for topic in [Topic::Channel, Topic::Pattern] {
            while let Some(name) = self.names[topic as usize].first().cloned() {
                self.unsubscribe(topic, &name);
            }
        }
    }
}

impl Cache {
    pub fn broker(&self) -> &Arc<Broker> {
        &self.0.broker
    }

    /// No two subscribers may have the same id.
    pub fn subscriber(&self, id: u64) -> Subscriber {
        let [share, for_letters] = [(); 2].map(|()| self.0.budget.share(Use::Watches));
        let pending = Mutex::new(Pending { letters: Some(VecDeque::new()), share: for_letters });
        let mailbox = Arc::new(Mailbox { pending, bell: Notify::new() });
        Subscriber { id, broker: self.0.broker.clone(), mailbox, names: Default::default(), share }
    }

    /// Gives the number of this member's subscribers that get it.
    pub fn publish(&self, channel: Bytes, text: Bytes) -> usize {
        let count = self.0.broker.deliver(&channel, &text);
        self.0.hub.publish(channel, text);
        count
    }

    /// Whether a publisher should [`Cache::let_messages_leave`].
    pub fn are_messages_piling_up(&self) -> bool {
        self.0.hub.are_messages_piling_up()
    }

    pub async fn let_messages_leave(&self) {
        let began = Instant::now();
        while self.are_messages_piling_up() && began.elapsed() < PATIENCE {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}
