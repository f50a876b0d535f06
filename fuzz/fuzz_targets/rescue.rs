//! `rescue`, on damaged images and logs.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    keelfs_tests::sim::hostile::rescued_image(input);
});
