//! Sorted sets: their members and scores. `ranges` selects by rank, score or name, and `algebra` joins sets.

mod ranges;

use std::collections::{BTreeMap, BTreeSet};

use covey_resp::Request;

use super::Outcome;
use super::elements::{End, pop_from_any};
use crate::arguments::{self, Keyword, float};
use crate::collection::Kind::Sorted;
use crate::collection::{Collection, Score};
use crate::number::spell;
use crate::{Context, Error, Layout, Reply, Strings};
pub use ranges::{By, count, range, remove_range, zrangestore};

fn score_of(set: Collection, member: &[u8]) -> Option<f64> {
    set.elements.value(member).map(Score::read)
}

/// Members, and after each its score if that is asked for.
pub(super) fn listing(
    members: impl IntoIterator<Item = (impl AsRef<[u8]>, f64)>,
    with_scores: bool,
) -> Reply {
    let mut strings = Strings::default();
    for (member, score) in members {
        strings.push(member.as_ref());
        if with_scores {
            strings.push(spell(score).as_bytes());
        }
    }
    Reply::Strings(if with_scores { Layout::Scored } else { Layout::Array }, strings)
}

pub fn zscore(context: &mut Context, request: Request) -> Outcome {
    context.view(&request[1], Sorted, |set| score_of(set, &request[2]).map_or(Reply::Null, Reply::Double))
}

pub fn zmscore(context: &mut Context, request: Request) -> Outcome {
    context.view(&request[1], Sorted, |set| {
        let scores = request.words(2).map(|member| score_of(set, member).map_or(Reply::Null, Reply::Double));
        Reply::Array(scores.collect())
    })
}

pub fn rank(context: &mut Context, request: Request, from: End) -> Outcome {
    context.view(&request[1], Sorted, |set| {
        let Some(score) = set.elements.value(&request[2]) else { return Reply::Null };
        let below = set.ranks.partition(|other| other < (score, &request[2])).0;
        Reply::count(if from == End::Front { below } else { set.len().saturating_sub(below + 1) })
    })
}

/// The options of `ZADD`.
#[derive(Clone, Copy, Default)]
struct Adding {
    only_new: bool,
    only_held: bool,
    only_up: bool,
    only_down: bool,
    counts_changes: bool,
    increments: bool,
}

impl Adding {
    /// Also gives the index of the first score.
    fn parse(request: Request) -> Result<(Self, usize), Error> {
        let (mut options, mut first) = (Self::default(), 2);
        while let Some(word) = request.get(first) {
            match &*Keyword::of(word) {
                b"nx" => options.only_new = true,
                b"xx" => options.only_held = true,
                b"gt" => options.only_up = true,
                b"lt" => options.only_down = true,
                b"ch" => options.counts_changes = true,
                b"incr" => options.increments = true,
                _ => break,
            }
            first += 1;
        }
        let words = request.count() - first;
        let exclusive = [options.only_new, options.only_up, options.only_down];
        if words == 0 || !words.is_multiple_of(2) {
            Err(Error::Syntax)
        } else if options.only_new && options.only_held {
            Err(Error::Words("XX and NX options at the same time are not compatible"))
        } else if exclusive.iter().filter(|is_set| **is_set).count() > 1 {
            Err(Error::Words("GT, LT, and/or NX options at the same time are not compatible"))
        } else if options.increments && words > 2 {
            Err(Error::Words("INCR option supports a single increment-element pair"))
        } else {
            Ok((options, first))
        }
    }

    /// A member's next score, unless an option forbids it.
    fn next(self, held: Option<f64>, given: f64) -> Result<Option<f64>, Error> {
        let Some(held) = held else { return Ok((!self.only_held).then_some(given)) };
        let next = if self.increments { held + given } else { given };
        if next.is_nan() && !self.only_new {
            return Err(Error::Words("resulting score is not a number (NaN)"));
        }
        let is_forbidden =
            self.only_new || (self.only_up && next <= held) || (self.only_down && next >= held);
        Ok((!is_forbidden).then_some(next))
    }
}

fn add(context: &mut Context, name: &[u8], options: Adding, members: &[(f64, &[u8])]) -> Outcome {
    context.update(name, Sorted, |set| {
        let (mut scores, mut counted, mut last) = (BTreeMap::new(), 0, None);
        for (given, member) in members {
            let held = scores.get(member).copied().unwrap_or_else(|| score_of(set, member));
            last = options.next(held, *given)?;
            if last.is_some() && last != held {
                scores.insert(*member, last);
                counted += usize::from(held.is_none() || options.counts_changes);
            }
        }
        let reply =
            if options.increments { last.map_or(Reply::Null, Reply::Double) } else { Reply::count(counted) };
        Ok((reply, set.rescore(scores)))
    })
}

pub fn zadd(context: &mut Context, request: Request) -> Outcome {
    let (options, first) = Adding::parse(request)?;
    let pairs = request.words(first).zip(request.words(first + 1)).step_by(2);
    let members =
        pairs.map(|(score, member)| Ok((float(score)?, member))).collect::<Result<Vec<_>, Error>>()?;
    add(context, &request[1], options, &members)
}

pub fn zincrby(context: &mut Context, request: Request, by: f64) -> Outcome {
    add(context, &request[1], Adding { increments: true, ..Adding::default() }, &[(by, request.word(3))])
}

pub fn zrem(context: &mut Context, request: Request) -> Outcome {
    context.update(&request[1], Sorted, |set| {
        let held: BTreeSet<_> = request.words(2).filter(|member| score_of(set, member).is_some()).collect();
        Ok((Reply::count(held.len()), set.rescore(held.into_iter().map(|member| (member, None)))))
    })
}

fn pop_some(
    context: &mut Context,
    name: &[u8],
    end: End,
    count: usize,
) -> Result<Vec<(Vec<u8>, f64)>, Error> {
    context.update(name, Sorted, |set| {
        let pairs = end.order(set.ranks.range(end.take(0..set.len(), 0, count)));
        let popped = pairs.iter().map(|(score, member)| (member.to_vec(), Score::read(score))).collect();
        Ok((popped, set.rescore(pairs.into_iter().map(|(_, member)| (member, None)))))
    })
}

fn with_score((member, score): (Vec<u8>, f64)) -> Reply {
    Reply::Array(vec![Reply::Bulk(member), Reply::Double(score)])
}

pub fn pop(context: &mut Context, request: Request, end: End) -> Outcome {
    if request.count() > 3 {
        return Err(Error::Syntax);
    }
    let count = request.get(2).map(arguments::count).transpose()?;
    let mut popped = pop_some(context, &request[1], end, count.unwrap_or(1))?;
    Ok(match count {
        Some(_) => listing(popped, true),
        None => popped.pop().map_or(Reply::Array(Vec::new()), with_score),
    })
}

pub fn zmpop(context: &mut Context, request: Request) -> Outcome {
    pop_from_any(context, request, ["min", "max"], |context, name, end, count| {
        let popped = pop_some(context, name, end, count)?;
        Ok((!popped.is_empty()).then(|| Reply::Array(popped.into_iter().map(with_score).collect())))
    })
}
