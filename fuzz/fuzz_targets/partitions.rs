//! The MBR and GPT parsers.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    keelfs_tests::sim::hostile::damaged_partitions(input);
});
