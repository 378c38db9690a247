//! Publishing and subscribing, and how a message is spelled.

use bytes::Bytes;
use covey_commands::Reply;
use covey_commands::arguments::check_channel;
use covey_resp::{Replies, Request, matches};

use super::Done;
use crate::cache::Error;
use crate::cache::messages::{Content, CutOff, Letter, Subscriber, Topic};
use crate::resp::arguments::{Keyword, misfit};
use crate::resp::interpreter::Interpreter;
use crate::resp::memory::BUFFER;
use crate::resp::refusal::Refusal;

const MOST_COUNTED: usize = 256;

pub fn publish(interpreter: &mut Interpreter, request: Request) -> Done {
    let cache = &interpreter.front.cache;
    check_channel(&request[1])?;
    cache.check_ready()?;
    let count = cache.publish(Bytes::copy_from_slice(&request[1]), Bytes::copy_from_slice(&request[2]));
    interpreter.has_written = true;
    if cache.are_messages_piling_up() {
        let cache = cache.clone();
        interpreter.waits.count(async move {
            cache.let_messages_leave().await;
            count
        });
    } else {
        interpreter.out.integer(count);
    }
    Ok(())
}

fn confirm(out: &mut Replies, (topic, verb): (Topic, &str), name: Option<&[u8]>, count: usize) {
    out.push(3);
    out.bulk(if topic == Topic::Pattern { format!("p{verb}") } else { verb.into() });
    out.bulk_or_null(name);
    out.integer(count);
}

pub fn subscribe(interpreter: &mut Interpreter, request: Request, topic: Topic) -> Done {
    request.words(1).try_for_each(check_channel)?;
    let Interpreter { front, subscriber, out, id, .. } = interpreter;
    let listener = subscriber.get_or_insert_with(|| Box::new(front.cache.subscriber(id.0)));
    let mut added = Vec::new();
    for name in request.words(1) {
        let before = listener.count();
        if let Err(busy) = listener.subscribe(topic, name) {
            added.into_iter().for_each(|name| listener.unsubscribe(topic, name));
            subscriber.take_if(|subscriber| subscriber.count() == 0);
            return Err(Error::from(busy).into());
        }
        added.extend((listener.count() > before).then_some(name));
        confirm(out, (topic, "subscribe"), Some(name), listener.count());
    }
    Ok(())
}

pub fn unsubscribe(interpreter: &mut Interpreter, request: Request, topic: Topic) -> Done {
    let mut names: Vec<_> = request.words(1).map(|name| Some(Bytes::copy_from_slice(name))).collect();
    if names.is_empty() {
        names.extend(
            interpreter.subscriber.iter().flat_map(|subscriber| subscriber.names(topic)).cloned().map(Some),
        );
        names.resize(names.len().max(1), None);
    }
    for name in names {
        if let (Some(subscriber), Some(name)) = (&mut interpreter.subscriber, &name) {
            subscriber.unsubscribe(topic, name);
            // No message of a channel may follow the word that it has been left.
            interpreter.is_closed |= deliver(subscriber, &mut interpreter.out, usize::MAX).is_err();
        }
        let count = interpreter.subscriber.as_ref().map_or(0, |subscriber| subscriber.count());
        confirm(&mut interpreter.out, (topic, "unsubscribe"), name.as_deref(), count);
    }
    interpreter.subscriber.take_if(|subscriber| subscriber.count() == 0);
    Ok(())
}

/// Writes the messages that have come, while the client keeps up with reading.
pub fn send_messages(subscriber: &Subscriber, out: &mut Replies) -> Result<(), CutOff> {
    deliver(subscriber, out, BUFFER)
}

fn deliver(subscriber: &Subscriber, out: &mut Replies, most_unsent: usize) -> Result<(), CutOff> {
    while out.unsent().len() < most_unsent
        && let Some(Letter { pattern, channel, content }) = subscriber.take()?
    {
        out.push(3 + pattern.iter().len());
        out.bulk(if pattern.is_some() { "pmessage" } else { "message" });
        pattern.into_iter().chain([channel]).for_each(|name| out.bulk(name));
        match content {
            Content::Text(text) => out.bulk(text),
            Content::Keys(None) => out.null_array(),
            Content::Keys(Some(keys)) => {
                out.array(keys.len());
                keys.iter().for_each(|key| out.bulk(key));
            }
        }
    }
    Ok(())
}

/// Only `NUMSUB` looks beyond this member.
pub fn pubsub(interpreter: &mut Interpreter, request: Request) -> Done {
    let (broker, out) = (interpreter.front.cache.broker(), &mut interpreter.out);
    match (&*Keyword::of(&request[1]), request.count()) {
        (b"channels", 2 | 3) => {
            let (pattern, mut names) = (request.get(2).unwrap_or(b"*"), Vec::new());
            check_channel(pattern)?;
            broker
                .survey(Topic::Channel, |name, _| names.extend(matches(pattern, name).then(|| name.clone())));
            out.array(names.len());
            names.iter().for_each(|name| out.bulk(name));
        }
        (b"numsub", _) => {
            request.words(2).try_for_each(check_channel)?;
            if request.count() > 2 + MOST_COUNTED {
                return Err(Refusal::Words("PUBSUB NUMSUB takes 256 channels; ask for fewer at a time"));
            }
            let cache = interpreter.front.cache.clone();
            let channels: Vec<_> = request.words(2).map(Bytes::copy_from_slice).collect();
            interpreter.waits.reply(async move {
                let counts = cache.count_subscribers(channels.clone()).await;
                let pairs = channels.into_iter().zip(counts);
                let pairs =
                    pairs.flat_map(|(name, count)| [Reply::Bulk(name.into()), Reply::Integer(count as i64)]);
                Reply::Array(pairs.collect())
            });
        }
        (b"numpat", 2) => {
            let mut count = 0_usize;
            broker.survey(Topic::Pattern, |_, _| count += 1);
            out.integer(count);
        }
        _ => return Err(misfit("pubsub", &["channels", "numpat"], request)),
    }
    Ok(())
}
