//! The readers of qcow2, VMDK and VDI headers and tables.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    keelfs_tests::sim::hostile::damaged_vm_disk(input);
});
