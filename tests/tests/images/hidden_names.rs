//! Damage that would hide some names of a directory makes its listing fail.

use keelfs_tests::debugfs;

use crate::fixtures::Folder;

#[test]
fn a_listing_is_whole_or_fails() {
    let folder = Folder::default();
    folder.sh("mkdir -p tree/d; cd tree/d; touch $(seq -f a-name-of-some-length-%g 300)");
    folder.mke2fs("8M", "-t ext4 -b 1024 -O ^metadata_csum -d tree");
    folder.sh("cp image list");
    folder.index_directories();
    folder.sh("cp image indexed");
    for (image, damage, cause) in [
        ("indexed", "ssv hash_seed 22222222-2222-2222-2222-222222222222", "where its hash leads"),
        // The root's count of slots.
        ("indexed", "zap_block -f d -o 34 -l 1 -p 3 0", "cannot be reached"),
        // Its second slot leads to the first leaf.
        ("indexed", "zap_block -f d -o 44 -l 1 -p 1 0", "where its hash leads"),
        ("list", "sif d size 1024", "cannot be reached"),
        ("list", "sif d size 4096", "cannot be reached"),
    ] {
        folder.sh(&format!("cp {image} image"));
        assert_eq!(folder.shell("ls d").assert_success().stdout.lines().count(), 300);
        debugfs(&folder.image(), damage);
        for command in ["ls d", "export d host:all.tar"] {
            folder.keelfs(&format!("run --read-only image {command}")).assert_failure(cause);
        }
    }
}

#[test]
fn an_empty_block_out_of_reach_hides_nothing() {
    let folder = Folder::default();
    folder.sh("mkdir -p tree/d; cd tree/d; touch $(seq -f a-name-of-some-length-%g 300)");
    folder.mke2fs("8M", "-t ext4 -b 1024 -d tree");
    folder.index_directories();
    for damage in ["expand_dir d", "sif lost+found size 1024"] {
        debugfs(&folder.image(), damage);
    }
    assert_eq!(folder.shell("ls d; ls lost+found").assert_success().stdout.lines().count(), 300);
}
