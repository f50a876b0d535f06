//! The parser of file_contexts.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    transfer::fuzz::file_contexts(input);
});
