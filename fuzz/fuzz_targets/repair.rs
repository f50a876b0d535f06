//! Repairing damaged ext and FAT volumes.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    keelfs_tests::sim::hostile::repaired(input);
});
