//! fs-server, with a client that sends any bytes.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    keelfs_tests::sim::hostile::hostile_client(input);
});
