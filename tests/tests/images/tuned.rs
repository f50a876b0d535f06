//! Images that are older than today's mke2fs, or that tune2fs has changed, are written as Linux
//! writes them.

use std::fs::File;
use std::os::unix::fs::FileExt;

use keelfs_tests::{LoopMount, debugfs, run};

use crate::fixtures::Folder;

fn field(folder: &Folder, file: &str, name: &str) -> String {
    let all = debugfs(&folder.image(), &format!("stat {file}"));
    all.split_once(name).unwrap().1.split_whitespace().next().unwrap().to_owned()
}

/// Where the slot of a file's inode lies, on a volume with blocks of 1 KiB.
fn slot_offset(folder: &Folder, file: &str) -> u64 {
    let said = debugfs(&folder.image(), &format!("imap {file}"));
    let (block, offset) =
        said.split_once("at block ").unwrap().1.split_once(", offset 0x").unwrap();
    block.parse::<u64>().unwrap() * 1024 + u64::from_str_radix(offset.trim(), 16).unwrap()
}

#[test]
fn an_inode_gains_the_fields_that_it_lacks_and_keeps_its_attributes() {
    for extra_bytes in [0, 4, 28] {
        let folder = Folder::default();
        folder.mke2fs("16M", "-t ext3 -b 1024 -I 256");
        folder.shell("touch file").assert_success();
        debugfs(&folder.image(), &format!("sif file extra_isize {extra_bytes}"));
        if extra_bytes > 0 {
            debugfs(&folder.image(), "ea_set file user.old kept");
        }
        folder.shell("touch -d 2100-01-01T00:00:00Z file").assert_success();
        folder.shell("setfattr -n user.new -v seen file").assert_success();
        assert_eq!(field(&folder, "file", "extra inode fields:"), "32");
        let listed = debugfs(&folder.image(), "ea_list file");
        assert!(
            listed.contains("seen") && listed.contains("kept") == (extra_bytes > 0),
            "{listed}"
        );
        assert_eq!(folder.shell("stat -c %Y file").assert_success().stdout, "4102444800\n");
        folder.assert_clean();
    }
}

#[test]
fn attributes_that_keelfs_once_put_in_place_of_the_optional_fields_are_read_and_moved() {
    let folder = Folder::default();
    folder.mke2fs("16M", "-t ext3 -b 1024 -I 256");
    folder.shell("touch file").assert_success();
    let mut spare = [0; 128];
    spare[..21].copy_from_slice(b"\0\0\x02\xea\x01\x01\x78\0\0\0\0\0\x04\0\0\0\0\0\0\0k");
    spare[124..].copy_from_slice(b"kept");
    let image = File::options().write(true).open(folder.image()).unwrap();
    image.write_all_at(&spare, slot_offset(&folder, "file") + 128).unwrap();
    let script = "getfattr -n user.k file; chmod 600 file";
    assert!(folder.shell(script).assert_success().stdout.contains("kept"));
    assert_eq!(field(&folder, "file", "extra inode fields:"), "32");
    assert!(debugfs(&folder.image(), "ea_list file").contains("kept"));
    folder.assert_clean();
}

#[test]
fn a_new_inode_has_the_fields_that_the_superblock_wants_and_no_hashes() {
    let folder = Folder::default();
    folder.mke2fs("16M", "-t ext4 -b 1024 -I 256");
    debugfs(&folder.image(), "ssv want_extra_isize 64");
    folder.shell("touch file; setfattr -n user.k -v value file").assert_success();
    assert_eq!(field(&folder, "file", "extra inode fields:"), "64");
    let mut entry = [0; 17];
    let offset = slot_offset(&folder, "file") + 128 + 64 + 4;
    File::open(folder.image()).unwrap().read_exact_at(&mut entry, offset).unwrap();
    assert_eq!(&entry[12..], b"\0\0\0\0k");
    folder.assert_clean();
}

/// The largest sizes that Linux allows.
const SIZE_LIMITS: [(&str, u64); 6] = [
    ("-t ext3 -b 1024", 17_247_252_480),
    ("-t ext3 -b 2048", 275_415_851_008),
    ("-t ext3 -b 4096", 2_196_873_666_560),
    ("-t ext3 -b 4096 -O huge_file", 4_402_345_721_856),
    ("-t ext4 -b 1024 -O ^huge_file", 2_199_023_254_528),
    ("-t ext4 -b 4096 -O ^huge_file", 2_199_023_251_456),
];

#[test]
fn a_file_grows_no_larger_than_linux_allows() {
    let folder = Folder::default();
    for (options, limit) in SIZE_LIMITS {
        folder.mke2fs("16M", options);
        folder.shell(&format!("truncate -s {} file; echo >> file", limit - 1)).assert_success();
        folder.shell("echo >> file").assert_failure("File too large");
        folder.shell(&format!("truncate -s {} other", limit + 1)).assert_failure("File too large");
        folder.assert_clean();
    }
}

#[test]
#[ignore = "needs root and a loop device"]
fn the_size_limits_are_those_of_linux() {
    let folder = Folder::default();
    for (options, limit) in SIZE_LIMITS {
        folder.mke2fs("16M", options);
        let mount = LoopMount::new(&folder.image(), "rw");
        let file = File::create(mount.join("file")).unwrap();
        assert!(file.set_len(limit).is_ok() && file.set_len(limit + 1).is_err(), "{options}");
    }
}

#[test]
fn the_signedness_of_hashes_is_recorded() {
    let folder = Folder::default();
    for (flags, recorded) in [(0, "signed_directory_hash"), (2, "unsigned_directory_hash")] {
        folder.mke2fs("16M", "-t ext3");
        debugfs(&folder.image(), &format!("ssv flags {flags}"));
        let mut command = folder.command("run image touch");
        run(command.args((0..300).map(|number| format!("été-{number}")))).assert_success();
        assert_eq!(folder.superblock("Filesystem flags"), recorded);
        folder.assert_clean();
    }
}

#[test]
fn an_index_flag_without_the_feature_or_without_an_index_is_dropped() {
    let folder = Folder::default();
    let names =
        |range: std::ops::Range<u32>| range.map(|it| format!(" d/{it}")).collect::<String>();
    for (files, change) in [(300, "feature -dir_index"), (3, "sif d flags 0x1000")] {
        folder.mke2fs("16M", "-t ext3 -b 1024");
        folder.shell(&format!("mkdir d; touch {}", names(0..files))).assert_success();
        debugfs(&folder.image(), change);
        let script = format!("rm d/1; touch {}; ls d", names(1000..1010));
        let listed = folder.shell(&script).assert_success().stdout;
        assert_eq!(listed.lines().count() as u32, files + 9);
        assert_eq!(field(&folder, "d", "Flags:"), "0x0");
        folder.assert_clean();
    }
}

#[test]
fn new_files_inherit_the_flags_that_their_kind_can_have() {
    let folder = Folder::default();
    folder.mke2fs("16M", "-t ext4");
    debugfs(&folder.image(), "mkdir d\nsif d flags 0xbc4cf");
    folder.shell("mkdir d/d; touch d/f; ln -s f d/s; mkfifo d/p").assert_success();
    let flags = ["d/d", "d/f", "d/s", "d/p"].map(|name| field(&folder, name, "Flags:"));
    assert_eq!(flags, ["0x9c4cf", "0x8c4cf", "0xc0", "0xc0"]);
    folder.assert_clean();
}

#[test]
fn the_sync_flags_make_changes_durable_at_once() {
    let folder = Folder::default();
    folder.mke2fs("16M", "-t ext4");
    folder.shell("mkdir d; touch s plain").assert_success();
    debugfs(&folder.image(), "sif d flags 0x90000\nsif s flags 0x80008");
    let script = "echo 1 >> s; crash --force; mkdir d/d; echo 2 >> plain; crash --force";
    let kept = folder.shell(&format!("{script}; cat s plain; ls d")).assert_success().stdout;
    assert_eq!(kept, "1\nd\n");
}

#[test]
fn the_reserved_blocks_are_for_whom_the_superblock_names() {
    let folder = Folder::default();
    let write = |user: &str| {
        folder.keelfs(&format!("run --as {user} image dd if=/dev/zero of=f bs=1M count=10"))
    };
    for (tuning, entitled) in [
        ("-u 7", "7:1"),
        ("-g 8", "1:8"),
        ("-E mount_opts=resuid=70000", "70000:1"),
        ("-E mount_opts=resgid=9", "1:9"),
    ] {
        folder.mke2fs("16M", "-t ext4 -m 50");
        folder.sh(&format!("tune2fs {tuning} image"));
        folder.shell("chmod 777 /").assert_success();
        write("1:0").assert_failure("No space");
        folder.shell("rm f").assert_success();
        write(entitled).assert_success();
    }
}

#[test]
fn default_mount_options_decide_the_owners_of_new_files() {
    let folder = Folder::default();
    for (tuning, expected) in [
        ("-o bsdgroups", "0:50 0755\n70000:50 0644\n"),
        ("-E mount_opts=grpid", "0:50 0755\n70000:50 0644\n"),
        ("-o uid16", "0:50 2755\n65534:0 0644\n"),
    ] {
        folder.mke2fs("16M", "-t ext4");
        folder.sh(&format!("tune2fs {tuning} image"));
        let script = "mkdir a b; chown 0:50 a b; chmod 2755 a; mkdir a/d; touch b/f
            chown 70000 b/f; stat -c '%u:%g %04a' a/d b/f";
        assert_eq!(folder.shell(script).assert_success().stdout, expected);
    }
}

#[test]
fn a_reproducible_run_commits_no_more_often_than_another() {
    let folder = Folder::default();
    for kind in ["ext4", "ext3"] {
        folder.keelfs(&format!("mkfs image --force --size 64M --type {kind}")).assert_success();
        let rounds = "truncate -s 4096 f; echo x >> f; echo x > g; rm g\n".repeat(300);
        let mut command = folder.command("shell image -c");
        command.arg(rounds + "stats | grep commits").env("SOURCE_DATE_EPOCH", "1700000000");
        let said = run(&mut command).assert_success().stdout;
        assert!(said.split_whitespace().nth(1).unwrap().parse::<u32>().unwrap() < 30, "{said}");
        folder.assert_clean();
    }
}
