//! The same connection as `text`, with seeds and a corpus of its own.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| xorcache::fuzz::text(input));
