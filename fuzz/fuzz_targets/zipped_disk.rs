//! The reader of zip files.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    transfer::fuzz::zipped_disk(input);
});
