//! Hashes, sets, lists and sorted sets as the bytes of one entry. The layout is stored and sent.
//!
//! The entry's content type is a marker that no application can give: a zero byte, a letter for the kind, and
//! the version of the layout. In version 1 the value is made of `tree`s:
//!
//! | kind | letter | value |
//! |---|---|---|
//! | hash | `h` | `(field, value)`, by field |
//! | set | `s` | `(member, "")`, by member |
//! | list | `l` | `(element, "")`, from left to right |
//! | sorted set | `z` | the first tree's length as `u32`; `(member, score)`, by member; `(score, member)`, in order |
//!
//! A score is eight bytes that sort as the number does. No collection is empty.

#[cfg(test)]
mod tests;
mod tree;

use bytes::Bytes;
use covey_core::{Edit, Editor, Value};

use crate::Error;
use crate::number::spell;
pub(crate) use tree::{Changes, Pair, Tree};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    Hash,
    Set,
    List,
    Sorted,
    /// A collection of a later release.
    Unknown,
}

const MARKERS: [(Kind, &[u8]); 4] =
    [(Kind::Hash, b"\0h\x01"), (Kind::Set, b"\0s\x01"), (Kind::List, b"\0l\x01"), (Kind::Sorted, b"\0z\x01")];

impl Kind {
    #[inline]
    pub fn of(value: Value) -> Self {
        match value.content_type {
            Some(marker @ [0, ..]) => {
                MARKERS.iter().find(|(_, known)| *known == marker).map_or(Self::Unknown, |(kind, _)| *kind)
            }
            _ => Self::String,
        }
    }

    /// The content type of such a collection.
    pub fn marker(self) -> Option<Bytes> {
        MARKERS.iter().find(|(kind, _)| *kind == self).map(|(_, marker)| Bytes::from_static(marker))
    }

    /// As `TYPE` gives it.
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Hash => "hash",
            Self::Set => "set",
            Self::List => "list",
            Self::Sorted => "zset",
            Self::Unknown => "unknown",
        }
    }

    /// The collection that has this name.
    pub fn named(name: &str) -> Option<Self> {
        MARKERS.iter().map(|(kind, _)| *kind).find(|kind| kind.name() == name)
    }
}

/// A float as bytes that sort as it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Score(pub [u8; 8]);

impl Score {
    const SIGN: u64 = 1 << 63;

    pub fn of(number: f64) -> Self {
        // The sum turns -0 into 0.
        let bits = (number + 0.0).to_bits();
        Self(if bits & Self::SIGN == 0 { bits | Self::SIGN } else { !bits }.to_be_bytes())
    }

    pub fn read(bytes: &[u8]) -> f64 {
        let bits = bytes.try_into().map_or(Self::SIGN, u64::from_be_bytes);
        f64::from_bits(if bits & Self::SIGN == 0 { !bits } else { bits & !Self::SIGN })
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Collection<'a> {
    bytes: &'a [u8],
    pub elements: Tree<'a>,
    /// The second tree of a sorted set.
    pub ranks: Tree<'a>,
}

/// What becomes of a collection.
#[derive(Debug)]
pub(crate) enum Rewrite {
    Same,
    Empty,
    Edited(Edit),
}

impl Rewrite {
    /// The value, if this was made of an empty collection.
    pub fn into_bytes(self) -> Option<Vec<u8>> {
        if let Self::Edited(edit) = self { edit.apply(&[]) } else { None }
    }
}

impl<'a> Collection<'a> {
    pub fn open(value: Option<Value<'a>>, kind: Kind) -> Result<Self, Error> {
        match value {
            None => Ok(Self::default()),
            Some(value) if Kind::of(value) == kind => Ok(Self::of(value.bytes, kind)),
            Some(_) => Err(Error::WrongType),
        }
    }

    pub fn of(bytes: &'a [u8], kind: Kind) -> Self {
        let (elements, ranks) = match bytes.split_first_chunk() {
            Some((len, trees)) if kind == Kind::Sorted => {
                trees.split_at_checked(u32::from_le_bytes(*len) as usize).unwrap_or_default()
            }
            _ => (bytes, &[][..]),
        };
        Self { bytes, elements: Tree::open(elements), ranks: Tree::open(ranks) }
    }

    pub fn len(self) -> usize {
        self.elements.len()
    }

    /// For a hash, a set or a list.
    pub fn change(self, changes: Changes) -> Rewrite {
        if changes.is_empty() {
            return Rewrite::Same;
        }
        let (plan, mut editor) = (self.elements.changed(changes), Editor::new(self.bytes));
        plan.write(&mut editor);
        if plan.size() == 0 { Rewrite::Empty } else { Rewrite::Edited(editor.finish()) }
    }

    /// For a sorted set: gives members new scores, or removes them. No member may be named twice.
    pub fn rescore<'m>(self, members: impl IntoIterator<Item = (&'m [u8], Option<f64>)>) -> Rewrite {
        let mut members: Vec<_> =
            members.into_iter().map(|(member, score)| (score.map(Score::of), member)).collect();
        let (mut by_member, mut by_score) = (Changes::default(), Changes::default());
        let rank = |pair: Pair| self.ranks.partition(|other| other < pair).0;
        // Pairs that go to the same place must be given in their order, which differs between the trees.
        let mut in_rank_order = members.clone();
        in_rank_order.sort_unstable();
        for (score, member) in &in_rank_order {
            if let Some(Score(score)) = score {
                by_score.insert(rank((score, member)), (score, member));
            }
        }
        members.sort_unstable_by_key(|(_, member)| *member);
        for (score, member) in &members {
            let found = self.elements.find(member);
            if let Ok((index, old)) = found {
                by_member.remove(index);
                by_score.remove(rank((old, member)));
            }
            if let Some(Score(score)) = score {
                by_member.insert(found.map_or_else(|index| index, |(index, _)| index), (member, score));
            }
        }
        if by_member.is_empty() {
            return Rewrite::Same;
        }
        let (first, mut editor) = (self.elements.changed(by_member), Editor::new(self.bytes));
        editor.push(&(first.size() as u32).to_le_bytes());
        first.write(&mut editor);
        self.ranks.changed(by_score).write(&mut editor);
        if first.size() == 0 { Rewrite::Empty } else { Rewrite::Edited(editor.finish()) }
    }
}

/// The number of elements. A string has none.
pub fn len(value: Value) -> usize {
    match Kind::of(value) {
        Kind::String | Kind::Unknown => 0,
        kind => Collection::of(value.bytes, kind).len(),
    }
}

/// A collection as JSON, and `None` for a string. Bytes that are not UTF-8 are replaced, and an infinite score
/// is a string.
pub fn to_json(value: Value) -> Option<Vec<u8>> {
    let kind = Some(Kind::of(value)).filter(|kind| *kind != Kind::String)?;
    let collection = Collection::of(value.bytes, kind);
    let (pairs, [open, close]) = match kind {
        Kind::Set | Kind::List => (collection.elements, *b"[]"),
        Kind::Hash => (collection.elements, *b"{}"),
        Kind::Sorted => (collection.ranks, *b"{}"),
        Kind::String | Kind::Unknown => return Some(b"null".into()),
    };
    let text = |out: &mut Vec<u8>, bytes| _ = serde_json::to_writer(out, &String::from_utf8_lossy(bytes));
    let mut out = vec![open];
    for (first, second) in pairs.iter() {
        if out.len() > 1 {
            out.push(b',');
        }
        text(&mut out, if kind == Kind::Sorted { second } else { first });
        match (kind, Score::read(first)) {
            (Kind::Hash, _) => {
                out.push(b':');
                text(&mut out, second);
            }
            (Kind::Sorted, score) if score.is_finite() => out.extend(format!(":{score}").bytes()),
            (Kind::Sorted, score) => out.extend(format!(":\"{}\"", spell(score)).bytes()),
            _ => {}
        }
    }
    out.push(close);
    Some(out)
}

/// Whether bytes from outside are a collection of this kind, in which every element can be found.
pub fn is_sound(kind: Kind, bytes: &[u8]) -> bool {
    let Collection { elements, ranks, .. } = Collection::of(bytes, kind);
    let is_whole = |tree: Tree| tree.len() == elements.len() && tree.iter().count() == tree.len();
    let is_found = |(index, (key, value))| elements.find(key) == Ok((index, value));
    let is_ranked = |(index, (score, member)): (usize, Pair)| {
        elements.value(member) == Some(score)
            && score.len() == size_of::<Score>()
            && !Score::read(score).is_nan()
            && ranks.partition(|other| other < (score, member)).0 == index
    };
    elements.len() > 0
        && is_whole(elements)
        && (kind == Kind::List || elements.iter().enumerate().all(is_found))
        && (kind != Kind::Sorted || (is_whole(ranks) && ranks.iter().enumerate().all(is_ranked)))
}
