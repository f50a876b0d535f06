//! FAT's parsers and its checker, on damaged volumes.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    keelfs_tests::sim::hostile::damaged_fat(input);
});
