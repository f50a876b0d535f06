//! `keelfs info`, beside dumpe2fs and on images that nothing else in keelfs would open.

use std::fs::File;
use std::os::unix::fs::FileExt;

use keelfs_tests::debugfs;
use serde_json::{Value, json};

use crate::fixtures::{Folder, digest};

fn info(folder: &Folder, options: &str) -> Value {
    let before = digest(&folder.image());
    let text = folder.keelfs(&format!("info image {options}")).assert_success().stdout;
    let outcome = folder.keelfs(&format!("info image --json {options}")).assert_success();
    assert_eq!((outcome.stderr.as_str(), digest(&folder.image())), ("", before));
    let found: Value = serde_json::from_str(&outcome.stdout).unwrap();
    for key in ["format", "uuid", "read_only"] {
        assert!(text.contains(found[key].as_str().unwrap_or_default()), "{key}: {text}");
    }
    found
}

fn write_at(folder: &Folder, offset: u64, bytes: &[u8]) {
    let file = File::options().write(true).open(folder.image()).unwrap();
    file.write_all_at(bytes, offset).unwrap();
}

#[test]
fn a_volume_is_described_as_dumpe2fs_does() {
    let folder = Folder::with_tree();
    for (format, options) in [
        ("ext2", "-b 1024"),
        ("ext3", "-b 2048"),
        ("ext4", "-O inline_data"),
        ("ext4", "-b 4096 -O bigalloc"),
    ] {
        folder.mke2fs("64M", &format!("-t {format} {options} -L näme -d tree"));
        let found = info(&folder, "");
        for (key, field) in [
            ("label", "Filesystem volume name"),
            ("uuid", "Filesystem UUID"),
            ("block_bytes", "Block size"),
            ("blocks", "Block count"),
            ("free_blocks", "Free blocks"),
            ("inodes", "Inode count"),
            ("free_inodes", "Free inodes"),
        ] {
            assert_eq!(found[key].to_string().trim_matches('"'), folder.superblock(field), "{key}");
        }
        let features = folder.superblock("Filesystem features");
        assert_eq!(found["features"], json!(features.split(' ').collect::<Vec<_>>()));
        assert_eq!(
            [&found["format"], &found["clean"], &found["partitions"]],
            [&json!(format), &json!(true), &json!([])]
        );
        assert_eq!(found["read_only"].is_null(), !options.contains("bigalloc"));
    }
}

#[test]
fn the_state_and_the_reason_not_to_write_are_given() {
    let folder = Folder::default();
    for (change, is_clean, reason) in [
        ("ssv state 0", false, None),
        ("ssv state 3", false, None),
        ("feature needs_recovery", false, None),
        ("feature FEATURE_R30", true, Some("FEATURE_R30")),
        ("feature compression", true, Some("compression")),
        ("ssv journal_inum 0", true, Some("external journal")),
        ("ssv blocks_per_group 3", false, Some("corrupt")),
        ("sif <8> mode 0", false, Some("corrupt")),
    ] {
        folder.mke2fs("8M", "-t ext4 -L mine");
        debugfs(&folder.image(), change);
        let found = info(&folder, "");
        assert_eq!(
            [&found["clean"], &found["label"]],
            [&json!(is_clean), &json!("mine")],
            "{change}"
        );
        let given = found["read_only"].as_str();
        assert_eq!(given.map(|it| it.contains(reason.unwrap())), reason.map(|_| true), "{found}");
    }
    folder.sh("mke2fs -qF -t ext4 image 64M; truncate -s 1M image");
    let found = info(&folder, "");
    assert!(found["clean"] == false && found["read_only"].to_string().contains("truncated"));
}

#[test]
fn a_dirty_journal_is_counted_in() {
    let folder = Folder::default();
    folder.mke2fs("8M", "-t ext4");
    let free = info(&folder, "")["free_inodes"].as_u64().unwrap();
    let suite = keelfs_tests::Suite::serve(folder.image(), &[]);
    suite.shell("touch a b c").assert_success();
    suite.kill_all();
    let found = info(&folder, "");
    assert_eq!([&found["clean"], &found["free_inodes"]], [&json!(false), &json!(free - 3)]);
}

#[test]
fn what_is_not_ext_is_named() {
    let folder = Folder::default();
    for (offset, magic, name) in [
        (0, &b"LUKS\xba\xbe"[..], "LUKS"),
        (512, b"LABELONE", "LVM"),
        (4086, b"SWAPSPACE2", "swap"),
        (82, b"FAT32", "FAT"),
    ] {
        folder.sh("rm -f image; truncate -s 1M image");
        folder.keelfs("info image").assert_failure("nothing that keelfs recognises");
        write_at(&folder, offset, magic);
        let found = info(&folder, "");
        assert!(
            found["format"] == name && found["blocks"].is_null() && found["read_only"].is_string()
        );
    }
    folder.keelfs("mkfs image --force --type xv6 --size 2000K").assert_success();
    let found = info(&folder, "");
    assert!(
        found["format"] == "xv6" && found["blocks"] == 2000 && found["clean"] == true,
        "{found}"
    );
    assert!(found["uuid"].is_null() && found["free_blocks"].as_u64() > Some(1900));
}

#[test]
#[ignore = "needs sfdisk and mkfs.vfat"]
fn each_partition_is_named_and_one_can_be_chosen() {
    for (label, lvm) in [("dos", "8e"), ("gpt", "E6D6D379-F507-44C2-A23C-238F2A3DF928")] {
        let folder = Folder::default();
        let logical = if label == "dos" { ",,5\n" } else { "" };
        folder.sh(&format!(
            "truncate -s 80M image
             printf 'label: {label}\n1M,8M\n10M,8M,{lvm}\n20M,8M\n{}30M,8M\n40M,8M\n' | sfdisk -q --no-tell-kernel image
             mkfs.vfat --offset 2048 image 8192",
            logical.replace(",,", "29M,,")
        ));
        write_at(&folder, (10 << 20) + 512, b"LABELONE");
        write_at(&folder, 20 << 20, b"LUKS\xba\xbe");
        let formats = |found: &Value| -> Value {
            found["partitions"].as_array().unwrap().iter().map(|it| it["format"].clone()).collect()
        };
        let found = info(&folder, "");
        assert_eq!(formats(&found), json!(["FAT", "LVM", "LUKS", null, null]));
        assert!(found["format"].is_null() && found["partitions"][1]["type"] == lvm, "{found}");
        assert_eq!(info(&folder, "--partition 2")["format"], "LVM");

        folder.sh("mke2fs -qF -t ext4 -L one -E offset=31457280 image 8M");
        let only = info(&folder, "");
        assert!(only["label"] == "one" && only["partition"] == only["partitions"][3]["number"]);
        folder.sh("mke2fs -qF -t ext2 -L two -E offset=41943040 image 8M");
        let found = info(&folder, "");
        assert_eq!(formats(&found), json!(["FAT", "LVM", "LUKS", "ext4", "ext2"]));
        assert!(found["label"].is_null() && found["read_only"].to_string().contains("--partition"));
        let last = format!("--partition {}", found["partitions"][4]["number"]);
        assert_eq!(info(&folder, &last)["label"], "two");
        folder.keelfs("info image --partition 9").assert_failure("no partition 9");

        let library = keelfs::Info::new(folder.image()).offset(30 << 20);
        let library = library.program(keelfs_tests::suite::keelfs_path()).run().unwrap();
        assert_eq!((library.partitions.len(), library.volume.unwrap().label), (5, b"one".into()));
    }
}
