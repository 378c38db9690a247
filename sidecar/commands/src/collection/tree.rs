//! A sequence of pairs of strings, laid out as a B-tree in one run of bytes.
//!
//! ```text
//! tree   = nothing | height:u8 node
//! node   = n:u8 pair{n}                          at height 0
//!        | n:u8 (len:u32 count:u32){n} node{n}   above it
//! pair   = string string
//! string = len:varint bytes
//! ```
//! Integers are little-endian. Nothing holds an offset, so a change of one pair alters one row of each node
//! above it and no other byte. Reading needs no parsing in advance, and damaged bytes make nothing here panic.

use std::ops::Range;

use covey_core::Editor;

/// The most pairs or children in a node. A node that outgrows it is split, and one that is empty goes.
const FANOUT: usize = 32;
const ROW: usize = 8;
const GREATEST_HEIGHT: u8 = 12;

pub type Pair<'a> = (&'a [u8], &'a [u8]);

#[derive(Clone, Copy, Debug, Default)]
pub struct Tree<'a> {
    height: u8,
    node: &'a [u8],
}

/// A node within its parent.
#[derive(Clone, Copy, Default)]
struct Child<'a> {
    row: &'a [u8],
    count: usize,
    tree: Tree<'a>,
}

fn take_string<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut len = 0;
    for shift in (0..35).step_by(7) {
        let byte = *rest.split_off_first()?;
        len |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return rest.split_off(..len);
        }
    }
    None
}

fn take_pair<'a>(rest: &mut &'a [u8]) -> Option<Pair<'a>> {
    Some((take_string(rest)?, take_string(rest)?))
}

impl<'a> Tree<'a> {
    pub fn open(bytes: &'a [u8]) -> Self {
        match bytes {
            [height @ ..=GREATEST_HEIGHT, node @ ..] => Self { height: *height, node },
            _ => Self::default(),
        }
    }

    fn width(self) -> usize {
        self.node.first().map_or(0, |width| usize::from(*width).min(FANOUT))
    }

    fn body(self) -> &'a [u8] {
        self.node.get(1..).unwrap_or_default()
    }

    fn children(self) -> impl Iterator<Item = Child<'a>> {
        let (rows, mut rest) = self.body().split_at_checked(self.width() * ROW).unwrap_or_default();
        rows.as_chunks::<ROW>().0.iter().map_while(move |row| {
            let numbers = u64::from_le_bytes(*row);
            let node = rest.split_off(..numbers as u32 as usize)?;
            let count = ((numbers >> 32) as usize).min(node.len());
            Some(Child { row, count, tree: Self { height: self.height - 1, node } })
        })
    }

    pub fn len(self) -> usize {
        if self.height == 0 { self.width() } else { self.children().map(|child| child.count).sum() }
    }

    /// The pairs from `index` to the end of their leaf.
    fn seek(mut self, mut index: usize) -> Option<&'a [u8]> {
        while self.height > 0 {
            let mut children = self.children();
            self = loop {
                let child = children.next()?;
                if index < child.count {
                    break child.tree;
                }
                index -= child.count;
            };
        }
        let mut rest = self.body();
        (0..index).try_for_each(|_| take_pair(&mut rest).map(drop))?;
        Some(rest)
    }

    pub fn get(self, index: usize) -> Option<Pair<'a>> {
        take_pair(&mut self.seek(index)?)
    }

    pub fn range(self, range: Range<usize>) -> impl Iterator<Item = Pair<'a>> {
        let mut rest: &[u8] = &[];
        range.map_while(move |index| {
            if rest.is_empty() {
                rest = self.seek(index)?;
            }
            take_pair(&mut rest)
        })
    }

    pub fn iter(self) -> impl Iterator<Item = Pair<'a>> {
        self.range(0..self.len())
    }

    /// For pairs in order: how many come before the first that is not `before`, and the last of those.
    pub fn partition(mut self, before: impl Fn(Pair) -> bool) -> (usize, Option<Pair<'a>>) {
        let mut index = 0;
        while self.height > 0 {
            let (mut nodes, mut width, mut first) = ([(0, Self::default()); FANOUT], 0, index);
            for child in self.children() {
                nodes[width] = (first, child.tree);
                (width, first) = (width + 1, first + child.count);
            }
            let passed = nodes[..width].partition_point(|(_, tree)| tree.get(0).is_some_and(&before));
            let Some(last) = passed.checked_sub(1) else { return (index, None) };
            (index, self) = nodes[last];
        }
        let (mut rest, mut last) = (self.body(), None);
        while let Some(pair) = take_pair(&mut rest).filter(|pair| before(*pair)) {
            (index, last) = (index + 1, Some(pair));
        }
        (index, last)
    }

    /// For pairs in the order of their first strings: the place and the second string of `key`, or where it belongs.
    pub fn find(self, key: &[u8]) -> Result<(usize, &'a [u8]), usize> {
        match self.partition(|(other, _)| other <= key) {
            (after, Some((found, value))) if found == key => Ok((after - 1, value)),
            (after, _) => Err(after),
        }
    }

    pub fn value(self, key: &[u8]) -> Option<&'a [u8]> {
        self.find(key).ok().map(|(_, value)| value)
    }

    /// The tree that the changes lead to. It refers to all that they leave alone.
    pub fn changed(self, mut changes: Changes<'a>) -> Plan<'a> {
        changes.removed.sort_unstable();
        changes.removed.dedup();
        changes.inserted.sort_by_key(|(index, _)| *index);
        let (mut height, mut nodes) =
            (self.height, self.rewrite(0, true, &mut &changes.removed[..], &mut &changes.inserted[..]));
        while nodes.len() > 1 {
            (height, nodes) = (height + 1, group(nodes, true));
        }
        let mut root = nodes.pop();
        while let Some(Piece { form: Form::Branch(children), .. }) = &mut root
            && children.len() == 1
        {
            (height, root) = (height - 1, children.pop());
        }
        Plan { height, root }
    }

    /// The nodes that take this one's place. Its first pair has the index `first`.
    fn rewrite(
        self,
        mut first: usize,
        is_last: bool,
        removed: &mut &[usize],
        inserted: &mut &[(usize, Pair<'a>)],
    ) -> Vec<Piece<'a>> {
        let mut pieces = Vec::with_capacity(FANOUT + 1);
        if self.height > 0 {
            for (place, child) in self.children().enumerate() {
                let is_last = is_last && place + 1 == self.width();
                let end = if is_last { usize::MAX } else { first + child.count };
                if removed.first().is_some_and(|at| *at < end)
                    || inserted.first().is_some_and(|(at, _)| *at < end)
                {
                    pieces.extend(child.tree.rewrite(first, is_last, removed, inserted));
                } else {
                    pieces.push(Piece::kept(child.row, child.tree.node, child.count));
                }
                first += child.count;
            }
            return group(pieces, true);
        }
        let mut rest = self.body();
        loop {
            let whole = rest;
            let is_over = take_pair(&mut rest).is_none();
            while let [(at, pair), later @ ..] = *inserted
                && if is_over { is_last } else { *at <= first }
            {
                pieces.push(Piece::pair(*pair));
                *inserted = later;
            }
            if is_over {
                return group(pieces, false);
            } else if removed.first() == Some(&first) {
                removed.split_off_first();
            } else {
                pieces.push(Piece::kept(&[], &whole[..whole.len() - rest.len()], 1));
            }
            first += 1;
        }
    }
}

/// Changes to a tree. Indexes are those from before any of them.
#[derive(Debug, Default)]
pub struct Changes<'a> {
    removed: Vec<usize>,
    inserted: Vec<(usize, Pair<'a>)>,
}

impl<'a> Changes<'a> {
    pub fn removing(indexes: impl IntoIterator<Item = usize>) -> Self {
        Self { removed: indexes.into_iter().collect(), inserted: Vec::new() }
    }

    pub fn remove(&mut self, index: usize) {
        self.removed.push(index);
    }

    /// Puts a pair before the one at `index`, and after those that were put there earlier.
    pub fn insert(&mut self, index: usize, pair: Pair<'a>) {
        self.inserted.push((index, pair));
    }

    pub fn replace(&mut self, index: usize, pair: Pair<'a>) {
        self.remove(index);
        self.insert(index, pair);
    }

    pub fn is_empty(&self) -> bool {
        self.removed.is_empty() && self.inserted.is_empty()
    }
}

/// A tree that has yet to be written.
pub struct Plan<'a> {
    height: u8,
    root: Option<Piece<'a>>,
}

impl Plan<'_> {
    /// In bytes.
    pub fn size(&self) -> usize {
        self.root.as_ref().map_or(0, |root| 1 + root.len)
    }

    pub fn write(&self, out: &mut Editor) {
        if let Some(root) = &self.root {
            out.push(&[self.height]);
            root.write(out);
        }
    }
}

struct Piece<'a> {
    len: usize,
    count: usize,
    form: Form<'a>,
}

enum Form<'a> {
    /// A pair, or a node with its row, as it lies in the old tree.
    Kept {
        row: &'a [u8],
        bytes: &'a [u8],
    },
    Pair(Pair<'a>),
    Leaf(Vec<Piece<'a>>),
    Branch(Vec<Piece<'a>>),
}

/// Puts pieces into as few nodes as hold them, evenly.
fn group(pieces: Vec<Piece>, are_nodes: bool) -> Vec<Piece> {
    let mut pieces = pieces.into_iter();
    let nodes = (1..=pieces.len().div_ceil(FANOUT)).rev().map(|nodes_left| {
        let width = pieces.len().div_ceil(nodes_left);
        let parts: Vec<_> = pieces.by_ref().take(width).collect();
        Piece {
            len: 1 + parts.iter().map(|part| part.len + if are_nodes { ROW } else { 0 }).sum::<usize>(),
            count: parts.iter().map(|part| part.count).sum(),
            form: if are_nodes { Form::Branch(parts) } else { Form::Leaf(parts) },
        }
    });
    nodes.collect()
}

fn varint_len(number: usize) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

impl<'a> Piece<'a> {
    fn kept(row: &'a [u8], bytes: &'a [u8], count: usize) -> Self {
        Self { len: bytes.len(), count, form: Form::Kept { row, bytes } }
    }

    fn pair(pair: Pair<'a>) -> Self {
        let len = [pair.0, pair.1].iter().map(|string| varint_len(string.len()) + string.len()).sum();
        Self { len, count: 1, form: Form::Pair(pair) }
    }

    fn write(&self, out: &mut Editor) {
        match &self.form {
            Form::Kept { bytes, .. } => out.push(bytes),
            Form::Pair((first, second)) => {
                for string in [first, second] {
                    let last = varint_len(string.len()) - 1;
                    for place in 0..=last {
                        out.push(&[(string.len() >> (7 * place)) as u8 & 0x7f | u8::from(place < last) << 7]);
                    }
                    out.push(string);
                }
            }
            Form::Leaf(parts) => {
                out.push(&[parts.len() as u8]);
                parts.iter().for_each(|part| part.write(out));
            }
            Form::Branch(parts) => {
                out.push(&[parts.len() as u8]);
                for part in parts {
                    match part.form {
                        Form::Kept { row, .. } => out.push(row),
                        _ => out.push(&(part.len as u64 | (part.count as u64) << 32).to_le_bytes()),
                    }
                }
                parts.iter().for_each(|part| part.write(out));
            }
        }
    }
}
