//! The ext and xv6 parsers, on damaged images.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    keelfs_tests::sim::hostile::damaged_image(input);
});
