//! Replay of damaged logs.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    keelfs_tests::sim::hostile::damaged_journal(input);
});
