//! The merging of a container image's layers.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    transfer::fuzz::layers(input);
});
