//! The tar and cpio parsers, and the choice of a decompressor.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    transfer::fuzz::archive(input);
});
