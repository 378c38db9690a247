//! What several kinds of collection do alike.

use std::collections::BTreeSet;
use std::ops::Range;

use covey_resp::{Request, matches};
use rand::RngExt;
use xxhash_rust::xxh3::xxh3_64;

use super::Outcome;
use crate::arguments::{Keyword, at_least, integer, symmetric};
use crate::collection::{Changes, Kind, Pair, Score};
use crate::number::spell;
use crate::{Context, Error, Layout, Reply, Strings};

const DEFAULT_COUNT: usize = 10;
/// A collection of up to this many elements is scanned in one call, as in Redis.
const SCANNED_AT_ONCE: usize = 128;
/// Each call of a scan passes over the whole collection, so a scan takes no more calls than this.
const MOST_PASSES: usize = 64;

/// Left or lowest, and right or highest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

impl End {
    pub fn parse(word: &[u8], [front, back]: [&str; 2]) -> Result<Self, Error> {
        let named = [(front, Self::Front), (back, Self::Back)];
        let found = named.into_iter().find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()));
        found.map(|(_, end)| end).ok_or(Error::Syntax)
    }

    /// Up to `count` of the indexes, after `skipped` from this end.
    pub fn take(self, all: Range<usize>, skipped: usize, count: usize) -> Range<usize> {
        let skipped = skipped.min(all.len());
        let count = count.min(all.len() - skipped);
        match self {
            Self::Front => all.start + skipped..all.start + skipped + count,
            Self::Back => all.end - skipped - count..all.end - skipped,
        }
    }

    /// In the order in which they are met from this end.
    pub fn order<T>(self, items: impl Iterator<Item = T>) -> Vec<T> {
        let mut items: Vec<_> = items.collect();
        if self == Self::Back {
            items.reverse();
        }
        items
    }
}

pub fn len(context: &mut Context, request: Request, kind: Kind) -> Outcome {
    context.view(&request[1], kind, |collection| Reply::count(collection.len()))
}

pub fn contains(context: &mut Context, request: Request, kind: Kind) -> Outcome {
    context.view(&request[1], kind, |collection| Reply::flag(collection.elements.find(&request[2]).is_ok()))
}

pub fn names(context: &mut Context, request: Request, kind: Kind, layout: Layout) -> Outcome {
    context.view(&request[1], kind, |all| Reply::strings(layout, all.elements.iter().map(|(name, _)| name)))
}

/// Removes fields of a hash or members of a set, and gives their number.
pub(super) fn remove_all<'a>(
    context: &mut Context,
    name: &[u8],
    kind: Kind,
    names: impl Iterator<Item = &'a [u8]>,
) -> Result<usize, Error> {
    context.update(name, kind, |collection| {
        let found: BTreeSet<_> =
            names.filter_map(|name| Some(collection.elements.find(name).ok()?.0)).collect();
        Ok((found.len(), collection.change(Changes::removing(found))))
    })
}

pub fn remove(context: &mut Context, request: Request, kind: Kind) -> Outcome {
    remove_all(context, &request[1], kind, request.words(2)).map(Reply::count)
}

/// Sets fields of a hash or members of a set, and gives the number of new ones. Of two alike, the later counts.
pub(super) fn insert_all<'a>(
    context: &mut Context,
    name: &[u8],
    kind: Kind,
    pairs: impl Iterator<Item = Pair<'a>>,
) -> Result<usize, Error> {
    let mut pairs: Vec<_> = pairs.collect();
    pairs.reverse();
    pairs.sort_by_key(|(name, _)| *name);
    pairs.dedup_by_key(|(name, _)| *name);
    context.update(name, kind, |collection| {
        let (mut changes, mut added) = (Changes::default(), 0);
        for (name, value) in pairs {
            match collection.elements.find(name) {
                Ok((_, held)) if held == value => {}
                Ok((index, _)) => changes.replace(index, (name, value)),
                Err(index) => {
                    changes.insert(index, (name, value));
                    added += 1;
                }
            }
        }
        Ok((added, collection.change(changes)))
    })
}

/// Adds an element's name, and its value or score if it has one.
fn push_whole(strings: &mut Strings, kind: Kind, (name, value): Pair) {
    strings.push(name);
    match kind {
        Kind::Hash => strings.push(value),
        Kind::Sorted => strings.push(spell(Score::read(value)).as_bytes()),
        _ => {}
    }
}

/// Up to `count` different indexes below `len`.
pub(super) fn sample(len: usize, count: usize) -> Vec<usize> {
    if count >= len {
        (0..len).collect()
    } else {
        rand::seq::index::sample(&mut rand::rng(), len, count).into_vec()
    }
}

/// `HRANDFIELD`, `SRANDMEMBER` and `ZRANDMEMBER`. With a negative count, elements may repeat.
pub fn random(context: &mut Context, request: Request, kind: Kind) -> Outcome {
    let Some(count) = request.get(2) else {
        return context.view(&request[1], kind, |all| {
            Reply::bulk_or_null(sample(all.len(), 1).pop().and_then(|index| Some(all.elements.get(index)?.0)))
        });
    };
    if kind == Kind::Set && request.count() > 3 {
        return Err(Error::Syntax);
    }
    let (count, mut room) = (symmetric(count)?, context.room());
    let layout = match (kind, &*Keyword::of(request.get(3).unwrap_or_default()), request.count()) {
        (_, _, 3) => Layout::Array,
        (Kind::Hash, b"withvalues", 4) => Layout::Pairs,
        (Kind::Sorted, b"withscores", 4) => Layout::Scored,
        _ => return Err(Error::Syntax),
    };
    context.view(&request[1], kind, |all| {
        let (len, mut strings, mut random) = (all.len(), Strings::default(), rand::rng());
        let distinct = sample(len, count.max(0) as usize);
        let repeated = (count..0).take_while(|_| len > 0).map(|_| random.random_range(0..len));
        for pair in distinct.into_iter().chain(repeated).map_while(|index| all.elements.get(index)) {
            room.take(pair.0.len() + pair.1.len())?;
            push_whole(&mut strings, if layout == Layout::Array { Kind::Set } else { kind }, pair);
        }
        Ok(Reply::Strings(layout, strings))
    })?
}

pub(super) struct ScanOptions<'a> {
    pub count: usize,
    pub pattern: &'a [u8],
    pub kind: Option<&'a [u8]>,
}

impl<'a> ScanOptions<'a> {
    pub fn cursor(word: &[u8]) -> Result<u64, Error> {
        str::from_utf8(word).ok().and_then(|cursor| cursor.parse().ok()).ok_or(Error::Words("invalid cursor"))
    }

    pub fn parse(request: Request<'a>, first: usize) -> Result<Self, Error> {
        let (mut words, mut options) =
            (request.words(first), Self { count: DEFAULT_COUNT, pattern: b"*", kind: None });
        while let Some(option) = words.next() {
            match (&*Keyword::of(option), words.next().ok_or(Error::Syntax)?) {
                (b"count", word) => {
                    let count = usize::try_from(integer(word)?).ok().filter(|count| *count > 0);
                    options.count = count.ok_or(Error::Syntax)?;
                }
                (b"match", word) => options.pattern = word,
                (b"type", word) => options.kind = Some(word),
                _ => return Err(Error::Syntax),
            }
        }
        Ok(options)
    }
}

/// A cursor is a bound on the hashes of the names, so it means the same on every member, whatever has changed.
pub fn scan(context: &mut Context, request: Request, kind: Kind) -> Outcome {
    const HASHES: u64 = 1 << 31;
    let cursor = ScanOptions::cursor(&request[2])?;
    context.view(&request[1], kind, |all| {
        let (len, mut strings, mut end) = (all.len(), Strings::default(), HASHES);
        if len > 0 {
            let options = ScanOptions::parse(request, 3)?;
            if options.kind.is_some() {
                return Err(Error::Syntax);
            }
            let wanted = options.count.max(SCANNED_AT_ONCE).max(len / MOST_PASSES).min(len);
            end = cursor.saturating_add((HASHES * wanted as u64).div_ceil(len as u64));
            let is_due =
                |name| (cursor..end).contains(&(xxh3_64(name) % HASHES)) && matches(options.pattern, name);
            all.elements
                .iter()
                .filter(|(name, _)| is_due(name))
                .for_each(|pair| push_whole(&mut strings, kind, pair));
        }
        let next = if end < HASHES { end } else { 0 };
        Ok(Reply::Array(vec![Reply::Bulk(next.to_string().into()), Reply::Strings(Layout::Array, strings)]))
    })?
}

/// `LMPOP` and `ZMPOP`: pops from the first key that has elements.
pub(super) fn pop_from_any(
    context: &mut Context,
    request: Request,
    ends: [&str; 2],
    pop: impl Fn(&mut Context, &[u8], End, usize) -> Result<Option<Reply>, Error>,
) -> Outcome {
    let keys = at_least(1, &request[1], "numkeys should be greater than 0")?;
    let mut words = request.words(2).skip(keys);
    let (end, mut count) = (End::parse(words.next().ok_or(Error::Syntax)?, ends)?, None);
    while let Some(option) = words.next() {
        match (&*Keyword::of(option), words.next(), count) {
            (b"count", Some(word), None) => {
                count = Some(at_least(1, word, "count should be greater than 0")?)
            }
            _ => return Err(Error::Syntax),
        }
    }
    for name in request.words(2).take(keys) {
        if let Some(popped) = pop(context, name, end, count.unwrap_or(1))? {
            return Ok(Reply::Array(vec![Reply::Bulk(name.into()), popped]));
        }
    }
    Ok(Reply::NullArray)
}
