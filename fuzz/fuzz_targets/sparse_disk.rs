//! The reader of Android's sparse files.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    transfer::fuzz::sparse_disk(input);
});
