//! The parser of device tables.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    transfer::fuzz::device_table(input);
});
