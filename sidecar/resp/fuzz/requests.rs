//! Feeds the parser any bytes at all.

#![no_main]

#[path = "../tests/parsing/laws.rs"]
mod laws;

libfuzzer_sys::fuzz_target!(|input: &[u8]| laws::check(input));
