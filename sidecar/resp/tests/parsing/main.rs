//! Requests, well-formed and not.

mod laws;

use covey_resp::ProtocolError;
use laws::{Words, parse};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

fn encode(words: &Words) -> Vec<u8> {
    let bulks = words.iter().map(|word| [format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    format!("*{}\r\n", words.len()).bytes().chain(bulks.flatten()).collect()
}

#[test]
fn inline_commands_are_unquoted_and_empty_ones_skipped() {
    let input = b"\r\n*0\r\n*-1\r\n  set \"a b\\x41\\n\\\"\" 'it\\'s\\n' \"\"\r\nPING\n";
    let words = |words: &[&str]| words.iter().map(|word| word.as_bytes().to_vec()).collect::<Words>();
    assert_eq!(parse(input, 3), (vec![words(&["set", "a bA\n\"", "it's\\n", ""]), words(&["PING"])], None));
}

#[test]
fn a_bad_frame_is_refused_by_its_header_alone() {
    let large = [b"*3\r\n", &encode(&vec![vec![0; 200]; 2])[4..], b"$200\r\n"].concat();
    for (input, error) in [
        (&b"*x\r\n"[..], ProtocolError::Count),
        (b"*1\n", ProtocolError::Count),
        (b"*11111111111111111111111", ProtocolError::Count),
        (b"*17\r\n", ProtocolError::TooManyWords(16)),
        (b"*1\r\n$-1\r\n", ProtocolError::Length),
        (b"*1\r\n$201\r\n", ProtocolError::WordTooLong { len: 201, limit: 200 }),
        (&large, ProtocolError::RequestTooLong(500)),
        (b"*1\r\n:", ProtocolError::NotBulk(b':')),
        (b"*1\r\n$1\r\nabc", ProtocolError::Unterminated),
        (&[b'a'; 64 << 10], ProtocolError::InlineTooLong),
        (b"get \"a\n", ProtocolError::Quotes),
        (b"get 'a'b\n", ProtocolError::Quotes),
    ] {
        assert_eq!(parse(input, 1000), (vec![], Some(error)));
    }
}

#[test]
fn a_line_with_unbalanced_quotes_is_refused_at_every_look() {
    let mut requests = covey_resp::Requests::default();
    requests.buffer().extend_from_slice(b"set k \"abc\r\n");
    for _ in 0..3 {
        assert_eq!(requests.peek(&covey_resp::Limits::NONE).err(), Some(ProtocolError::Quotes));
    }
}

#[test]
fn a_look_ahead_gives_first_arguments_up_to_the_first_request_that_is_not_whole() {
    let mut requests = covey_resp::Requests::default();
    let input =
        b"*2\r\n$3\r\nGET\r\n$1\r\na\r\n*3\r\n$3\r\nSET\r\n$1\r\nb\r\n$0\r\n\r\n*2\r\n$3\r\nGET\r\n$1\r\nc";
    requests.buffer().extend_from_slice(input);
    assert_eq!(requests.upcoming().collect::<Vec<_>>(), [b"a", b"b"]);
    assert_eq!(requests.unread(), input.len());
}

const PIECES: &[&str] = &[
    "*",
    "*1\r\n",
    "*2\r\n",
    "$",
    "$0\r\n",
    "$1\r\n",
    "a\r\n",
    "\r\n",
    "\r",
    "\n",
    "-",
    "0",
    "1",
    "99999999999",
    " ",
    "\"",
    "'",
    "\\",
    "\\x",
    "a",
    "[",
    "]",
];

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Default::default() })]

    #[test]
    fn what_a_client_encodes_comes_out(sent in vec(vec(vec(any::<u8>(), 0..110), 1..5), 0..4), chunk in 1..300_usize) {
        let input: Vec<u8> = sent.iter().flat_map(encode).collect();
        prop_assert_eq!(parse(&input, chunk), (sent, None));
    }

    #[test]
    fn any_input_obeys_the_laws(pieces in vec(select(PIECES), 0..30)) {
        laws::check(pieces.concat().as_bytes());
    }
}
