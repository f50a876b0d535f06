//! `keelfs torture`: real kills under a verifying workload, with e2fsck as the last judge.

use keelfs_tests::{Scratch, assert_clean, keelfs, run};

#[test]
fn no_format_loses_or_repeats_an_operation() {
    let scratch = Scratch::new();
    for format in ["ext4", "ext3", "ext2", "fat32", "xv6"] {
        let image = scratch.join(format);
        let arguments = ["torture", "--seed", "1", "--kills", "25", "--type", format, "--keep"];
        let report = run(keelfs().args(arguments).arg(&image)).assert_success().stdout;
        for line in ["\nkills: 25 in ", "\nclient errors: 0\n", "\nfs-server ", "\npassed: "] {
            assert!(report.contains(line), "no {line:?} in {report}");
        }
        if format.starts_with("ext") {
            assert_clean(&image);
        }
    }
}

#[test]
fn an_existing_file_is_never_the_scratch_image() {
    let scratch = Scratch::new();
    let precious = scratch.join("precious");
    std::fs::write(&precious, "mine").unwrap();
    run(keelfs().args(["torture", "--keep"]).arg(&precious)).assert_failure("exists");
    assert_eq!(std::fs::read(&precious).unwrap(), b"mine");
}
