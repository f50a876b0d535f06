//! The indexes, manifests and configurations of a container image.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    transfer::fuzz::container(input);
});
