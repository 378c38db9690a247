//! What holds for any input at all. The property test and the fuzz target both check it.

use covey_resp::{Limits, ProtocolError, Requests};

pub const LIMITS: Limits = Limits { words: 16, word: 200, request: 500 };

pub type Words = Vec<Vec<u8>>;

/// The requests in `input` when it arrives `chunk` bytes at a time, and the error that ended them.
pub fn parse(input: &[u8], chunk: usize) -> (Vec<Words>, Option<ProtocolError>) {
    let (mut requests, mut parsed) = (Requests::default(), Vec::new());
    for bytes in input.chunks(chunk) {
        requests.buffer().extend_from_slice(bytes);
        assert!(requests.upcoming().map(<[u8]>::len).sum::<usize>() <= requests.unread());
        loop {
            let request = match requests.peek(&LIMITS) {
                Ok(Some(request)) => request,
                Ok(None) => break,
                Err(error) => return (parsed, Some(error)),
            };
            let words: Words = request.words(0).map(<[u8]>::to_vec).collect();
            let mut copy = Requests::default();
            copy.push(request);
            for same in [&mut copy, &mut requests] {
                assert!(same.peek(&Limits::NONE).unwrap().unwrap().words(0).eq(&words));
                same.pop();
            }
            assert_eq!(copy.unread(), 0);
            parsed.push(words);
        }
        assert!(requests.announced() <= LIMITS.request as usize);
        requests.trim(64);
    }
    (parsed, None)
}

/// Nothing panics, and it makes no difference how the input is cut into reads.
pub fn check(input: &[u8]) {
    let whole = parse(input, usize::MAX);
    assert_eq!(parse(input, 1), whole);
    assert_eq!(parse(input, 7), whole);
    for words in whole.0 {
        covey_resp::matches(&words[0], &words[words.len() - 1]);
    }
}
