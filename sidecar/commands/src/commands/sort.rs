//! `SORT`: the elements of a list, a set or a sorted set, ordered by themselves or by other keys.

use covey_resp::Request;

use super::{Effect, Outcome};
use crate::arguments::{Keyword, integer};
use crate::collection::{Changes, Collection, Kind, Score};
use crate::number::parse_float;
use crate::{Context, Error, Reply};

#[derive(Default)]
pub(super) struct Sorting<'a> {
    by: Option<&'a [u8]>,
    gets: Vec<&'a [u8]>,
    limit: Option<(i64, i64)>,
    descends: bool,
    as_text: bool,
    pub store: Option<&'a [u8]>,
}

impl<'a> Sorting<'a> {
    pub fn parse(request: Request<'a>, most: Effect) -> Result<Self, Error> {
        let (mut sorting, mut words) = (Self::default(), request.words(2));
        while let Some(option) = words.next() {
            match (&*Keyword::of(option), words.len()) {
                (b"asc", _) => sorting.descends = false,
                (b"desc", _) => sorting.descends = true,
                (b"alpha", _) => sorting.as_text = true,
                (b"by", 1..) => sorting.by = words.next(),
                (b"get", 1..) => sorting.gets.extend(words.next()),
                (b"store", 1..) if most == Effect::Writes => sorting.store = words.next(),
                (b"limit", 2..) => {
                    let mut number = || integer(words.next().unwrap_or_default());
                    sorting.limit = Some((number()?, number()?));
                }
                _ => return Err(Error::Syntax),
            }
        }
        Ok(sorting)
    }

    fn arrange(&self, context: &mut Context, mut elements: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>, Error> {
        if self.by.is_none_or(|pattern| pattern.contains(&b'*')) {
            let (mut weighed, mut room) = (Vec::with_capacity(elements.len()), context.room());
            for element in elements {
                let weight = look_up(context, self.by.unwrap_or(b"#"), &element)?;
                room.take(weight.as_ref().map_or(0, Vec::len))?;
                let number = match weight.as_deref() {
                    Some(text @ [_, ..]) if !self.as_text => parse_float(text),
                    _ => Some(0.0),
                };
                let number =
                    number.ok_or(Error::Words("One or more scores can't be converted into double"))?;
                weighed.push((Score::of(number), weight.filter(|_| self.as_text), element));
            }
            weighed.sort_unstable();
            elements = weighed.into_iter().map(|(.., element)| element).collect();
        }
        if self.descends {
            elements.reverse();
        }
        let (skipped, count) = self.limit.unwrap_or((0, -1));
        Ok(elements
            .into_iter()
            .skip(skipped.max(0) as usize)
            .take(count.try_into().unwrap_or(usize::MAX))
            .collect())
    }
}

/// What a pattern such as `user:*`, `user:*->name` or `#` stands for with this element.
fn look_up(context: &mut Context, pattern: &[u8], element: &[u8]) -> Result<Option<Vec<u8>>, Error> {
    let Some(star) = pattern.iter().position(|byte| *byte == b'*') else {
        return Ok((pattern == b"#").then(|| element.into()));
    };
    context.check_time()?;
    let (head, tail) = (&pattern[..star], &pattern[star + 1..]);
    let found = match tail.windows(3).position(|window| window.starts_with(b"->")) {
        Some(arrow) => context.view(&[head, element, &tail[..arrow]].concat(), Kind::Hash, |hash| {
            hash.elements.value(&tail[arrow + 2..]).map(Vec::from)
        }),
        None => context.string(&[head, element, tail].concat(), |value| value.map(Vec::from)),
    };
    Ok(found.unwrap_or(None))
}

pub fn sort(context: &mut Context, request: Request, most: Effect) -> Outcome {
    let sorting = Sorting::parse(request, most)?;
    let elements = context.read(&request[1], |value| match value.map_or(Kind::List, Kind::of) {
        Kind::Sorted => {
            Ok(Collection::open(value, Kind::Sorted)?.ranks.iter().map(|pair| pair.1.into()).collect())
        }
        kind @ (Kind::List | Kind::Set) => {
            Ok(Collection::open(value, kind)?.elements.iter().map(|pair| pair.0.into()).collect())
        }
        _ => Err(Error::WrongType),
    })?;
    let (mut results, mut room) = (Vec::new(), context.room());
    let gets = if sorting.gets.is_empty() { &[&b"#"[..]][..] } else { &sorting.gets };
    for element in sorting.arrange(context, elements)? {
        for pattern in gets {
            let result = look_up(context, pattern, &element)?;
            room.take(size_of::<Reply>() + result.as_ref().map_or(0, Vec::len))?;
            results.push(result);
        }
    }
    let Some(name) = sorting.store else {
        return Ok(Reply::Array(
            results.into_iter().map(|result| result.map_or(Reply::Null, Reply::Bulk)).collect(),
        ));
    };
    let mut changes = Changes::default();
    results.iter().for_each(|result| changes.insert(0, (result.as_deref().unwrap_or_default(), &[])));
    context
        .store(name, Kind::List, Collection::default().change(changes))
        .map(|()| Reply::count(results.len()))
}
