//! The patterns of `KEYS` and `SCAN`. They work on bytes, and `/` is not special.
//!
//! Only the latest star is ever retried, so the time is at most the product of the two lengths.

/// Whether `text` fits a pattern of `*`, `?`, `[a-z]`, `[^abc]` and `\` escapes.
pub fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    let mut retry = None;
    loop {
        match (pattern, text) {
            ([b'*'], _) | ([], []) => return true,
            ([b'*', rest @ ..], _) => (pattern, retry) = (rest, Some((rest, text))),
            (_, []) => return false,
            (_, [byte, later @ ..]) => match (take(pattern, *byte), retry) {
                (Some(rest), _) => (pattern, text) = (rest, later),
                (None, Some((rest, [_, later @ ..]))) => {
                    (pattern, text, retry) = (rest, later, Some((rest, later)));
                }
                (None, _) => return false,
            },
        }
    }
}

/// The rest of the pattern, if its first element fits `byte`.
fn take(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (fits, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (contained, rest) = class_contains(class, byte);
            (!contained, rest)
        }
        [b'[', class @ ..] => class_contains(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    fits.then_some(rest)
}

/// Also gives what follows the class. As in Redis, the pattern's end closes it.
fn class_contains(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut contained = false;
    loop {
        let (from, to, rest) = match class {
            [] => return (contained, class),
            [b']', rest @ ..] => return (contained, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        contained |= (from..=to).contains(&&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_mean_what_they_do_in_redis() {
        for (pattern, fitting, other) in [
            ("user:*", "user:1/a", "use"),
            ("*a*b", "xaxbb", "xaxba"),
            ("h?llo", "hallo", "hllo"),
            ("h[ae]llo", "hello", "hillo"),
            ("h[^e]llo", "hallo", "hello"),
            ("[z-a]", "m", "M"),
            (r"\*[\]]", "*]", "a]"),
            ("a[bc", "ac", "a["),
            (r"a\", r"a\", "a"),
        ] {
            assert!(matches(pattern.as_bytes(), fitting.as_bytes()), "{pattern} {fitting}");
            assert!(!matches(pattern.as_bytes(), other.as_bytes()), "{pattern} {other}");
        }
    }

    #[test]
    fn many_stars_do_not_take_exponential_time() {
        assert!(!matches(("a*".repeat(200) + "b").as_bytes(), &[b'a'; 4096]));
    }
}
