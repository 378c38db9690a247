#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| covey_fuzz::entries(input));
