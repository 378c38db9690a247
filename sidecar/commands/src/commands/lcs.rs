//! `LCS`: the longest common subsequence of two strings.

use covey_resp::Request;

use super::Outcome;
use crate::arguments::{Keyword, integer};
use crate::{Context, Error, Reply};

/// Bytes that follow each other in both strings.
struct Run {
    starts: [usize; 2],
    len: usize,
}

/// From the last to the first.
fn common_runs(a: &[u8], b: &[u8]) -> Vec<Run> {
    let cell = |i: usize, j: usize| i * (b.len() + 1) + j;
    let mut longest = vec![0_u32; cell(a.len() + 1, 0)];
    for (i, ours) in a.iter().enumerate() {
        for (j, theirs) in b.iter().enumerate() {
            let without_one = longest[cell(i, j + 1)].max(longest[cell(i + 1, j)]);
            longest[cell(i + 1, j + 1)] = if ours == theirs { longest[cell(i, j)] + 1 } else { without_one };
        }
    }
    let (mut runs, mut i, mut j) = (Vec::new(), a.len(), b.len());
    while i > 0 && j > 0 {
        let len =
            a[..i].iter().rev().zip(b[..j].iter().rev()).take_while(|(ours, theirs)| ours == theirs).count();
        if len > 0 {
            (i, j) = (i - len, j - len);
            runs.push(Run { starts: [i, j], len });
        } else if longest[cell(i - 1, j)] > longest[cell(i, j - 1)] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}

pub fn lcs(context: &mut Context, request: Request) -> Outcome {
    let mut read = |name| {
        let value = context.string(name, |value| value.unwrap_or_default().to_vec());
        value.map_err(|_| Error::Words("The specified keys must contain string values"))
    };
    let (a, b) = (read(request.word(1))?, read(request.word(2))?);
    let (mut options, mut shortest) = (request.words(3), 0);
    let (mut only_len, mut places, mut with_lens) = (false, false, false);
    while let Some(option) = options.next() {
        match &*Keyword::of(option) {
            b"len" => only_len = true,
            b"idx" => places = true,
            b"withmatchlen" => with_lens = true,
            b"minmatchlen" => shortest = integer(options.next().ok_or(Error::Syntax)?)?.max(0) as usize,
            _ => return Err(Error::Syntax),
        }
    }
    let table = size_of::<u32>() * (a.len() + 1) * (b.len() + 1);
    if only_len && places {
        return Err(Error::Words("If you want both the length and indexes, please just use IDX."));
    } else if table > context.limits.value {
        return Err(Error::Words("Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"));
    }
    context.copied += 8 * table;
    let runs = common_runs(&a, &b);
    let common: Vec<u8> = runs.iter().rev().flat_map(|run| &a[run.starts[0]..][..run.len]).copied().collect();
    let describe = |run: &Run| {
        let spans = run
            .starts
            .map(|start| Reply::Array(vec![Reply::count(start), Reply::count(start + run.len - 1)]));
        Reply::Array(spans.into_iter().chain(with_lens.then(|| Reply::count(run.len))).collect())
    };
    Ok(if places {
        let matches = Reply::Array(runs.iter().filter(|run| run.len >= shortest).map(describe).collect());
        Reply::Map(vec![
            Reply::Bulk(b"matches".into()),
            matches,
            Reply::Bulk(b"len".into()),
            Reply::count(common.len()),
        ])
    } else if only_len {
        Reply::count(common.len())
    } else {
        Reply::Bulk(common)
    })
}
