//! Unions, intersections and differences. A set counts as a sorted set whose scores are all 1.

use std::collections::BTreeMap;

use covey_resp::Request;

use super::Outcome;
use super::sorted::listing;
use crate::arguments::{Keyword, at_least, integer};
use crate::collection::{Changes, Collection, Kind, Score};
use crate::number::parse_float;
use crate::{Context, Error, Layout, Reply};

const NEGATIVE_LIMIT: &str = "LIMIT can't be negative";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Union,
    Intersection,
    Difference,
}

type Members = BTreeMap<Vec<u8>, f64>;

struct Formula<'a> {
    operator: Operator,
    /// `Sorted` lets sets in too.
    kind: Kind,
    /// With their weights.
    keys: Vec<(&'a [u8], f64)>,
    aggregate: fn(f64, f64) -> f64,
}

fn zero_if_nan(number: f64) -> f64 {
    if number.is_nan() { 0.0 } else { number }
}

impl<'a> Formula<'a> {
    fn new(operator: Operator, kind: Kind, names: impl Iterator<Item = &'a [u8]>) -> Self {
        Self { operator, kind, keys: names.map(|name| (name, 1.0)).collect(), aggregate: |a, b| a + b }
    }

    /// Shows `f` an operand, and how to read its scores.
    fn view<R>(
        &self,
        context: &mut Context,
        name: &[u8],
        f: impl FnOnce(Collection, fn(&[u8]) -> f64) -> R,
    ) -> Result<R, Error> {
        context.read(name, |value| match Collection::open(value, Kind::Set) {
            Ok(set) => Ok(f(set, |_| 1.0)),
            Err(_) => Ok(f(Collection::open(value, self.kind)?, Score::read)),
        })
    }

    fn evaluate(&self, context: &mut Context) -> Result<Members, Error> {
        let (mut members, mut room) = (Members::new(), context.room());
        for (index, (name, weight)) in self.keys.iter().enumerate() {
            context.check_time()?;
            self.view(context, name, |set, score| {
                let weighed = |bytes: &[u8]| zero_if_nan(score(bytes) * weight);
                let join = |held: &mut f64, bytes: &[u8]| {
                    *held = zero_if_nan((self.aggregate)(*held, weighed(bytes)))
                };
                match if index == 0 { Operator::Union } else { self.operator } {
                    Operator::Union => {
                        for (member, bytes) in set.elements.iter() {
                            if let Some(held) = members.get_mut(member) {
                                join(held, bytes);
                            } else {
                                room.take(member.len())?;
                                members.insert(member.into(), weighed(bytes));
                            }
                        }
                    }
                    Operator::Intersection => members.retain(|member, held| {
                        set.elements.value(member).map(|bytes| join(held, bytes)).is_some()
                    }),
                    Operator::Difference => members.retain(|member, _| set.elements.find(member).is_err()),
                }
                Ok::<_, Error>(())
            })??;
        }
        Ok(members)
    }

    /// The keys of a sorted command, whose number is in word `at`.
    fn counted(
        context: &mut Context,
        request: Request<'a>,
        at: usize,
        operator: Operator,
    ) -> Result<Self, Error> {
        let count = usize::try_from(integer(&request[at])?).unwrap_or(0);
        if count == 0 {
            return Err(Error::of_command("at least 1 input key is needed for", request));
        } else if count >= request.count() - at {
            return Err(Error::Syntax);
        }
        let formula = Self::new(operator, Kind::Sorted, request.words(at + 1).take(count));
        formula.keys.iter().try_for_each(|(name, _)| formula.view(context, name, |_, _| ()))?;
        Ok(formula)
    }

    /// Reads the options that follow those keys. True if they ask for scores.
    fn take_options(&mut self, request: Request, at: usize) -> Result<bool, Error> {
        let (mut words, mut with_scores) = (request.words(at + 1 + self.keys.len()), false);
        let weighs = self.operator != Operator::Difference;
        while let Some(option) = words.next() {
            match &*Keyword::of(option) {
                b"weights" if weighs && words.len() >= self.keys.len() => {
                    for ((_, weight), word) in self.keys.iter_mut().zip(&mut words) {
                        *weight = parse_float(word).ok_or(Error::Words("weight value is not a float"))?;
                    }
                }
                b"aggregate" if weighs => {
                    self.aggregate = match &*Keyword::of(words.next().unwrap_or_default()) {
                        b"sum" => |a, b| a + b,
                        b"min" => f64::min,
                        b"max" => f64::max,
                        _ => return Err(Error::Syntax),
                    }
                }
                b"withscores" if at == 1 => with_scores = true,
                _ => return Err(Error::Syntax),
            }
        }
        Ok(with_scores)
    }

    /// `SINTERCARD` and `ZINTERCARD`.
    fn count(&self, context: &mut Context, request: Request) -> Outcome {
        let (mut words, mut limit) = (request.words(2 + self.keys.len()), 0);
        while let Some(option) = words.next() {
            match (&*Keyword::of(option), words.next()) {
                (b"limit", Some(word)) => limit = at_least(0, word, NEGATIVE_LIMIT)?,
                _ => return Err(Error::Syntax),
            }
        }
        let len = self.evaluate(context)?.len();
        Ok(Reply::count(if limit == 0 { len } else { len.min(limit) }))
    }
}

pub fn of_sets(context: &mut Context, request: Request, operator: Operator) -> Outcome {
    let members = Formula::new(operator, Kind::Set, request.words(1)).evaluate(context)?;
    Ok(Reply::strings(Layout::Set, members.keys()))
}

pub fn store_set(context: &mut Context, request: Request, operator: Operator) -> Outcome {
    let members = Formula::new(operator, Kind::Set, request.words(2)).evaluate(context)?;
    let mut changes = Changes::default();
    members.keys().for_each(|member| changes.insert(0, (member, &[])));
    context.store(&request[1], Kind::Set, Collection::default().change(changes))?;
    Ok(Reply::count(members.len()))
}

pub fn sintercard(context: &mut Context, request: Request) -> Outcome {
    let count = at_least(1, &request[1], "numkeys should be greater than 0")?;
    if count > request.count() - 2 {
        return Err(Error::Words("Number of keys can't be greater than number of args"));
    }
    Formula::new(Operator::Intersection, Kind::Set, request.words(2).take(count)).count(context, request)
}

pub fn of_sorted(context: &mut Context, request: Request, operator: Operator) -> Outcome {
    let mut formula = Formula::counted(context, request, 1, operator)?;
    let with_scores = formula.take_options(request, 1)?;
    let mut members: Vec<_> = formula.evaluate(context)?.into_iter().collect();
    members.sort_by_key(|(_, score)| Score::of(*score));
    Ok(listing(members, with_scores))
}

pub fn store_sorted(context: &mut Context, request: Request, operator: Operator) -> Outcome {
    let mut formula = Formula::counted(context, request, 2, operator)?;
    formula.take_options(request, 2)?;
    let members = formula.evaluate(context)?;
    let made =
        Collection::default().rescore(members.iter().map(|(member, score)| (&member[..], Some(*score))));
    context.store(&request[1], Kind::Sorted, made).map(|()| Reply::count(members.len()))
}

pub fn zintercard(context: &mut Context, request: Request) -> Outcome {
    Formula::counted(context, request, 1, Operator::Intersection)?.count(context, request)
}
