//! Parts of a sorted set. However one is named, it comes down to a range of ranks.

use std::ops::Range;

use covey_resp::Request;

use super::listing;
use crate::arguments::{Keyword, Span, integer};
use crate::collection::Kind::Sorted;
use crate::collection::{Collection, Score};
use crate::commands::Outcome;
use crate::commands::elements::End;
use crate::number::parse_float;
use crate::{Context, Error, Reply};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    /// For members that all have the same score.
    Name,
}

/// A place between two members.
#[derive(Clone, Copy)]
enum Cut<'a> {
    Start,
    Finish,
    /// The flag puts it after those that are equal.
    Score(f64, bool),
    Name(&'a [u8], bool),
}

impl<'a> Cut<'a> {
    fn parse(word: &'a [u8], by: By, is_upper: bool) -> Result<Self, Error> {
        let score = |text| parse_float(text).ok_or(Error::Words("min or max is not a float"));
        Ok(match (by, word) {
            (By::Score, [b'(', text @ ..]) => Self::Score(score(text)?, !is_upper),
            (By::Score, text) => Self::Score(score(text)?, is_upper),
            (_, b"-") => Self::Start,
            (_, b"+") => Self::Finish,
            (_, [b'(', name @ ..]) => Self::Name(name, !is_upper),
            (_, [b'[', name @ ..]) => Self::Name(name, is_upper),
            _ => return Err(Error::Words("min or max not valid string range item")),
        })
    }

    fn rank(self, set: Collection) -> usize {
        let below = set.ranks.partition(|(score, member)| match self {
            Self::Start => false,
            Self::Finish => true,
            Self::Score(bound, after) => Score::read(score) < bound || (after && Score::read(score) == bound),
            Self::Name(bound, after) => member < bound || (after && member == bound),
        });
        below.0
    }
}

#[derive(Clone, Copy)]
enum Bounds<'a> {
    Ranks(Span),
    Between(Cut<'a>, Cut<'a>),
}

/// The members to take, and from which end.
struct Selection<'a> {
    bounds: Bounds<'a>,
    from: End,
    skipped: usize,
    count: usize,
    with_scores: bool,
}

impl<'a> Selection<'a> {
    fn new(first: &'a [u8], last: &'a [u8], by: By, from: End) -> Result<Self, Error> {
        let (low, high) = if from == End::Front { (first, last) } else { (last, first) };
        let bounds = match by {
            By::Rank => Bounds::Ranks(Span::parse(first, last)?),
            _ => Bounds::Between(Cut::parse(low, by, false)?, Cut::parse(high, by, true)?),
        };
        Ok(Self { bounds, from, skipped: 0, count: usize::MAX, with_scores: false })
    }

    /// Reads what follows the key at `key`. The older commands have their way `fixed` by their names.
    fn parse(request: Request<'a>, key: usize, fixed: Option<(By, End)>) -> Result<Self, Error> {
        let (mut by, mut from) = fixed.unzip();
        let (mut options, mut with_scores, mut offset, mut count) = (request.words(key + 3), false, 0, -1);
        while let Some(option) = options.next() {
            match &*Keyword::of(option) {
                b"withscores" if key == 1 => with_scores = true,
                b"limit" if options.len() >= 2 => {
                    offset = integer(options.next().unwrap_or_default())?;
                    count = integer(options.next().unwrap_or_default())?;
                }
                b"rev" if from.is_none() => from = Some(End::Back),
                b"byscore" if by.is_none() => by = Some(By::Score),
                b"bylex" if by.is_none() => by = Some(By::Name),
                _ => return Err(Error::Syntax),
            }
        }
        let by = by.unwrap_or(By::Rank);
        if by == By::Rank && count != -1 {
            return Err(Error::Words(
                "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        } else if by == By::Name && with_scores {
            return Err(Error::Words("syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        let whole = Self::new(request.word(key + 1), request.word(key + 2), by, from.unwrap_or(End::Front))?;
        let [skipped, count] = [offset, count].map(|number| usize::try_from(number).unwrap_or(usize::MAX));
        Ok(Self { skipped, count, with_scores, ..whole })
    }

    fn ranks(&self, set: Collection) -> Range<usize> {
        match self.bounds {
            Bounds::Ranks(span) => {
                let ranks = span.of_elements(set.len());
                self.from.take(0..set.len(), ranks.start, ranks.len())
            }
            Bounds::Between(low, high) => {
                let start = low.rank(set);
                self.from.take(start..high.rank(set).max(start), self.skipped, self.count)
            }
        }
    }

    fn members<'s>(&self, set: Collection<'s>) -> Vec<(&'s [u8], f64)> {
        self.from.order(set.ranks.range(self.ranks(set)).map(|(score, member)| (member, Score::read(score))))
    }
}

pub fn count(context: &mut Context, request: Request, by: By) -> Outcome {
    let selection = Selection::new(request.word(2), request.word(3), by, End::Front)?;
    context.view(&request[1], Sorted, |set| Reply::count(selection.ranks(set).len()))
}

pub fn range(context: &mut Context, request: Request, fixed: Option<(By, End)>) -> Outcome {
    let selection = Selection::parse(request, 1, fixed)?;
    context.view(&request[1], Sorted, |set| listing(selection.members(set), selection.with_scores))
}

pub fn zrangestore(context: &mut Context, request: Request) -> Outcome {
    let selection = Selection::parse(request, 2, None)?;
    let (len, made) = context.view(&request[2], Sorted, |set| {
        let members = selection.members(set).into_iter().map(|(member, score)| (member, Some(score)));
        (members.len(), Collection::default().rescore(members))
    })?;
    context.store(&request[1], Sorted, made).map(|()| Reply::count(len))
}

pub fn remove_range(context: &mut Context, request: Request, by: By) -> Outcome {
    let selection = Selection::new(request.word(2), request.word(3), by, End::Front)?;
    context.update(&request[1], Sorted, |set| {
        let members = selection.members(set).into_iter().map(|(member, _)| (member, None));
        Ok((Reply::count(members.len()), set.rescore(members)))
    })
}
