//! Sets, one at a time. What joins several is in `algebra`.

use std::iter::once;

use covey_resp::Request;

use super::Outcome;
use super::elements::{insert_all, remove_all, sample};
use crate::arguments::count;
use crate::collection::Changes;
use crate::collection::Kind::Set;
use crate::{Context, Error, Layout, Reply};

pub fn smismember(context: &mut Context, request: Request) -> Outcome {
    context.view(&request[1], Set, |set| {
        Reply::Array(request.words(2).map(|member| Reply::flag(set.elements.find(member).is_ok())).collect())
    })
}

pub fn sadd(context: &mut Context, request: Request) -> Outcome {
    insert_all(context, &request[1], Set, request.words(2).map(|member| (member, &[][..]))).map(Reply::count)
}

pub fn spop(context: &mut Context, request: Request) -> Outcome {
    if request.count() > 3 {
        return Err(Error::Syntax);
    }
    let count = request.get(2).map(count).transpose()?;
    context.update(&request[1], Set, |set| {
        let chosen = sample(set.len(), count.unwrap_or(1));
        let mut members = chosen.iter().filter_map(|index| Some(set.elements.get(*index)?.0));
        let reply = match count {
            Some(_) => Reply::strings(Layout::Set, members),
            None => Reply::bulk_or_null(members.next()),
        };
        Ok((reply, set.change(Changes::removing(chosen))))
    })
}

pub fn smove(context: &mut Context, request: Request) -> Outcome {
    let (from, to, member) = (request.word(1), request.word(2), request.word(3));
    if !context.exists(from) {
        return Ok(Reply::flag(false));
    }
    context.view(to, Set, |_| ())?;
    let is_member = context.view(from, Set, |set| set.elements.find(member).is_ok())?;
    if is_member && from != to {
        insert_all(context, to, Set, once((member, &[][..])))?;
        remove_all(context, from, Set, once(member))?;
    }
    Ok(Reply::flag(is_member))
}
