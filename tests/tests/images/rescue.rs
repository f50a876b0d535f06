//! `keelfs rescue`, on one kind of damage at a time.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use keelfs_tests::export::Export;
use keelfs_tests::tree::{assert_same_tree, make_awkward_tree, unlock_tree};
use keelfs_tests::{Outcome, debugfs};

use crate::fixtures::{Folder, assert_same_contents, digest, noise};
use crate::marks::cut_power_after;

/// `tree` has `top`, `d/large`, `d/e/deep` and `d/1` to `d/9`. Blocks have 1 KiB.
fn with_files(options: &str) -> Folder {
    let folder = Folder::default();
    folder.sh("mkdir -p tree/d/e; cd tree; echo top > top; echo deep > d/e/deep; for n in $(seq 9); do echo $n > d/$n; done");
    fs::write(folder.join("tree/d/large"), noise(1, 100_000)).unwrap();
    folder.mke2fs("9M", &format!("-b 1024 -N 64 -d tree {options}"));
    folder
}

fn overwrite(folder: &Folder, offset: u64, bytes: &[u8]) {
    File::options().write(true).open(folder.image()).unwrap().write_all_at(bytes, offset).unwrap();
}

/// One partition, of 9 MiB at 1 MiB.
fn write_table(folder: &Folder) {
    for (at, word) in [(450, 0x83u32), (454, 2048), (458, 9 << 11), (508, 0xaa55_0000)] {
        overwrite(folder, at, &word.to_le_bytes());
    }
}

/// The offset of one of a file's blocks.
fn place(folder: &Folder, file: &str, index: u64) -> u64 {
    folder.sh(&format!("debugfs -R 'bmap {file} {index}' image")).trim().parse::<u64>().unwrap()
        << 10
}

fn ino(folder: &Folder, file: &str) -> String {
    folder.sh(&format!("debugfs -R 'stat {file}' image")).split_whitespace().nth(1).unwrap().into()
}

fn rescue(folder: &Folder) -> Outcome {
    let before = digest(&folder.image());
    folder.sh("rm -rf out");
    let outcome = folder.keelfs("rescue image out");
    assert_eq!(digest(&folder.image()), before);
    outcome
}

#[track_caller]
fn assert_has_all(folder: &Folder) {
    assert_same_contents(&folder.join("tree"), &folder.join("out"));
}

#[test]
fn a_sound_image_comes_out_as_get_gives_it() {
    let folder = Folder::default();
    make_awkward_tree(&folder.join("tree"));
    folder.keelfs("mkfs image --from tree").assert_success();
    folder.shell("setfattr -n user.note -v kept large").assert_success();
    assert_eq!(rescue(&folder).assert_success().stderr, "");
    folder.keelfs("run image get / copy").assert_success();
    assert_same_tree(&folder.join("copy"), &folder.join("out"));
    folder.keelfs("rescue image out").assert_failure("not empty");
    unlock_tree(&folder.join("."));
}

#[test]
fn no_layout_raises_a_doubt() {
    let folder = Folder::with_tree();
    for options in [
        "-t ext2 -b 1024 -O ^filetype",
        "-t ext4 -O inline_data,^metadata_csum,quota",
        "-t ext4 -b 4096 -O bigalloc,orphan_file",
    ] {
        folder.mke2fs("32M", &format!("-N 1024 -d tree {options}"));
        folder.index_directories();
        assert_eq!(rescue(&folder).assert_success().stderr, "", "{options}");
        assert_has_all(&folder);
    }
}

#[test]
fn lost_tables_cost_no_file() {
    for options in ["-t ext4", "-t ext3", "-t ext4 -g 2048 -O meta_bg,^resize_inode"] {
        let folder = with_files(options);
        overwrite(&folder, 0, &noise(2, 3072));
        folder.keelfs("run --read-only image ls").assert_failure("keelfs rescue");
        let said = rescue(&folder)
            .assert_failure("an earlier file system")
            .assert_failure("1 problem")
            .stderr;
        assert!(
            said.contains("using the backup in group") && said.contains("found by the backups"),
            "{said}"
        );
        assert_has_all(&folder);
    }
}

#[test]
fn the_backup_of_an_earlier_file_system_is_not_preferred() {
    let folder = with_files("");
    folder.sh("rm image; mke2fs -qF -t ext4 -b 1024 image 64M; debugfs -w -R 'ssv mkfs_time 20200101' image
               E2FSPROGS_FAKE_TIME=1700000000 mke2fs -qF -t ext4 -b 4096 -E nodiscard,lazy_itable_init=1 -d tree image");
    assert_eq!(
        folder.sh(
            "dumpe2fs -h -o superblock=57345 -o blocksize=1024 image | grep -c 'Block size: *1024'"
        ),
        "1\n"
    );
    overwrite(&folder, 1024 + 130, b"X");
    rescue(&folder).assert_failure("using it as it is");
    assert_has_all(&folder);
}

#[test]
#[ignore = "needs root and setpriv"]
fn a_closed_lost_and_found_takes_a_user_s_nameless_files() {
    let folder = with_files("-t ext4");
    debugfs(&folder.image(), "unlink top\nsif lost+found mode 040500");
    keelfs_tests::suite::copy_keelfs_to(&folder.join("keelfs"));
    let rescue = "setpriv --reuid 65534 --regid 65534 --clear-groups ./keelfs rescue image out";
    assert_eq!(folder.sh(&format!("chmod 777 .; {rescue} >&2 || cat out/lost+found/*")), "top\n");
}

#[test]
fn the_backups_that_a_shrink_leaves_behind_are_not_preferred() {
    let folder = with_files("");
    folder.mke2fs("80M", "-t ext2 -b 1024 -d tree");
    folder.sh(
        "cp image small; resize2fs small 20M; dd if=small of=image bs=1M count=20 conv=notrunc",
    );
    assert_eq!(rescue(&folder).assert_success().stderr, "");
    assert_has_all(&folder);
}

#[test]
fn a_volume_of_one_group_needs_no_backup() {
    let folder = with_files("");
    for options in ["-t ext4", "-t ext2"] {
        folder.mke2fs("4M", &format!("{options} -b 1024 -d tree"));
        overwrite(&folder, 2048, &[0; 1024]);
        assert!(rescue(&folder).assert_success().stderr.contains("guessed"));
        assert_has_all(&folder);
        overwrite(&folder, 1024 + 0x38, &[0; 2]);
        rescue(&folder).assert_failure("using it as it is");
        assert_has_all(&folder);
    }
}

#[test]
fn a_journal_is_replayed_if_it_can_be() {
    let folder = with_files("-t ext4");
    cut_power_after(&folder, "echo new > logged; sync");
    rescue(&folder).assert_success();
    assert_eq!(folder.sh("cat out/logged; cp image dirty"), "new\n");
    let journal = place(&folder, "<8>", 0);
    overwrite(&folder, 1024, &[0; 1024]);
    rescue(&folder).assert_success();
    assert_eq!(folder.sh("cat out/logged; cp dirty image"), "new\n");

    debugfs(&folder.image(), "feature -needs_recovery");
    rescue(&folder).assert_failure("the journal holds changes");
    folder.sh("cp dirty image");

    overwrite(&folder, journal, &[0; 512]);
    folder
        .keelfs("run --read-only image ls")
        .assert_failure("no magic number")
        .assert_failure("keelfs rescue");
    rescue(&folder).assert_failure("the journal cannot be replayed");
    assert_has_all(&folder);
    debugfs(&folder.image(), "ssv journal_inum 0\nssv journal_dev 0x801");
    rescue(&folder).assert_failure("it is external");
    assert_has_all(&folder);
}

#[test]
fn files_behind_wrong_checksums_are_copied_and_listed() {
    let folder = with_files("-t ext4");
    let at = folder.sh("debugfs -R 'imap top' image | sed -n 's/.*block \\(.*\\), offset/\\1/p'");
    let (block, offset) = at.trim().split_once(" 0x").unwrap();
    let slot = block.parse::<u64>().unwrap() * 1024 + u64::from_str_radix(offset, 16).unwrap();
    let names = place(&folder, "d", 0);
    // No type, and set-user-ID.
    overwrite(&folder, slot, &0o4000_u16.to_le_bytes());
    overwrite(&folder, names + 1000, b"x");
    rescue(&folder)
        .assert_failure("out/top: doubtful: ")
        .assert_failure("out/d: partial: ")
        .assert_failure("2 problems");
    assert_has_all(&folder);
    assert_eq!(folder.sh("stat -c %a out/top"), "600\n");
}

#[test]
fn files_without_a_name_go_to_lost_and_found() {
    let folder = with_files("-t ext4");
    let [large, e, gone] = ["d/large", "d/e", "d/9"].map(|file| ino(&folder, file));
    debugfs(&folder.image(), &format!("rm d/9\nln top lost+found/#{large}"));
    overwrite(&folder, place(&folder, "d", 0), &[0; 1024]);
    let said = rescue(&folder).assert_failure("out/d: partial: ").stderr;
    assert!(said.contains(&format!("out/lost+found/#{e}: nameless: ")), "{said}");
    folder.sh(&format!("cd out/lost+found; cmp '#{large}~' ../../tree/d/large; cmp '#{e}/deep' ../../tree/d/e/deep; test ! -e '#{gone}'"));
    assert_eq!(
        folder.sh("cat out/lost+found/#[0-9][0-9] 2>/dev/null | sort | tr -d '\\n'"),
        "12345678top"
    );
}

#[test]
fn the_sound_parts_of_a_file_are_kept() {
    let folder = with_files("-t ext2");
    let pointers = place(&folder, "d/large", 12) - 1024;
    let mut expected = noise(1, 100_000);
    expected[12 << 10..].fill(0);
    for bytes in [vec![0; 1024], noise(3, 1024)] {
        overwrite(&folder, pointers, &bytes);
        rescue(&folder).assert_failure("out/d/large: partial: ").assert_failure("1 problem");
        assert!(fs::read(folder.join("out/d/large")).unwrap() == expected);
    }
}

#[test]
fn extents_are_read_on_a_volume_that_has_lost_the_feature() {
    let folder = with_files("-t ext4 -O ^metadata_csum,^64bit");
    // A second extent, which has no blocks.
    debugfs(&folder.image(), "feature -extent\nsif top block[0] 0x2f30a");
    rescue(&folder).assert_failure("out/top: doubtful: ").assert_failure("1 problem");
    assert_has_all(&folder);
}

#[test]
fn an_extent_that_has_grown_costs_no_byte() {
    let folder = with_files("-t ext4");
    let sparse = File::create(folder.join("tree/sparse")).unwrap();
    sparse.write_all_at(&noise(4, 4096), 0).unwrap();
    sparse.write_all_at(&noise(5, 4096), 1 << 20).unwrap();
    folder.mke2fs("9M", "-t ext4 -b 1024 -d tree");
    // The length of the first extent, which now leads out of the volume.
    debugfs(&folder.image(), "sif top block[4] 0x4001\nsif sparse block[4] 0x4004");
    rescue(&folder).assert_failure("out/top: doubtful: ").assert_failure("out/sparse: doubtful: ");
    folder.sh("cmp tree/top out/top; cmp -n 4096 tree/sparse out/sparse; cmp -i 1M tree/sparse out/sparse");
}

#[test]
fn a_size_that_has_shrunk_costs_no_byte() {
    for kind in ["ext4", "ext2"] {
        let folder = with_files(&format!("-t {kind}"));
        let orphan = ino(&folder, "top");
        debugfs(&folder.image(), &format!("sif d/large size 100\nssv last_orphan {orphan}"));
        rescue(&folder).assert_failure("out/d/large: doubtful: ");
        folder.sh("cmp -n 100000 tree/d/large out/d/large");
    }
}

#[test]
fn neither_an_unfinished_truncation_nor_a_misplaced_extent_lengthens_a_file() {
    let folder = with_files("-t ext4");
    debugfs(&folder.image(), "sif top block[3] 0x80000000");
    rescue(&folder).assert_failure("out/top: doubtful: ");
    assert_eq!(folder.sh("wc -c < out/top"), "4\n");
    let large = ino(&folder, "d/large");
    debugfs(&folder.image(), &format!("sif d/large size 100\nssv last_orphan {large}"));
    rescue(&folder);
    folder.sh("head -c 100 tree/d/large | cmp - out/d/large");
}

#[test]
fn both_files_that_claim_a_block_are_listed() {
    let folder = with_files("-t ext2");
    debugfs(&folder.image(), &format!("sif d/1 block[0] {}", place(&folder, "top", 0) >> 10));
    rescue(&folder).assert_failure("out/d/1: doubtful").assert_failure("out/top: doubtful");
}

#[test]
fn a_bad_sector_costs_only_its_own_bytes() {
    let folder = with_files("-t ext4");
    let bad = [1024, place(&folder, "d/large", 50) + 512].map(|offset| offset + (1 << 20));
    folder.sh("mv image volume; truncate -s 1M image; cat volume >> image");
    write_table(&folder);
    let export =
        Export::serve(&folder.image(), move |command| !bad.iter().any(|it| command.reads(*it)));
    folder.keelfs(&format!("rescue {} out", export.uri.display())).assert_failure(
        "out/d/large: partial: 512 bytes cannot be read, the first at offset 51712",
    );
    let mut expected = noise(1, 100_000);
    expected[51_712..][..512].fill(0);
    fs::write(folder.join("tree/d/large"), expected).unwrap();
    assert_has_all(&folder);
}

#[test]
fn a_truncated_image_gives_what_it_has() {
    let folder = with_files("-t ext2");
    let cut = place(&folder, "d/large", 20) + 512;
    folder.sh(&format!("truncate -s {cut} image"));
    rescue(&folder).assert_failure("out/d/large: partial: ").assert_failure("out/top: missing: ");
    let found = fs::read(folder.join("out/d/large")).unwrap();
    assert!(found.len() == 100_000 && found[..20_992] == noise(1, 100_000)[..20_992]);
    assert!(!folder.join("out/top").exists());
}

#[test]
fn a_partition_is_found_without_its_superblock_or_its_table() {
    let folder = with_files("-t ext4");
    folder.sh("mv image volume; truncate -s 1M image; cat volume >> image");
    rescue(&folder).assert_failure("try --offset 1M");
    assert!(!folder.join("out").exists());
    folder.keelfs("rescue image out --offset 1M").assert_success();
    write_table(&folder);
    overwrite(&folder, 1 << 20, &[0; 2048]);
    folder.sh("qemu-img convert -O qcow2 image disk; mv disk image");
    rescue(&folder).assert_success();
    assert_has_all(&folder);
}

#[test]
fn no_name_leads_out_of_the_directory() {
    let folder = Folder::default();
    folder.sh(
        "mkdir -p outside tree/twin-b tree/d; cd tree; ln -s ../outside twin-a; echo 1 > twin-b/one
               echo 2 > upXupXtwo; echo 3 > d/three",
    );
    folder.mke2fs("4M", "-t ext2 -b 1024 -d tree");
    debugfs(
        &folder.image(),
        "rmdir lost+found\nsymlink lost+found ../outside\nln / d/loop\nunlink d/three",
    );
    let mut bytes = fs::read(folder.image()).unwrap();
    for (old, new) in [(&b"twin-b"[..], &b"twin-a"[..]), (b"upXupXtwo", b".././/two")] {
        let at = bytes.windows(old.len()).position(|it| it == old).unwrap();
        bytes[at..][..new.len()].copy_from_slice(new);
    }
    fs::write(folder.image(), bytes).unwrap();
    rescue(&folder).assert_failure("twice").assert_failure("under another name");
    assert_eq!(folder.names(), "image out outside tree ");
    assert_eq!(
        folder.sh("ls outside; find out/lost+found -type f | xargs cat | sort"),
        "1\n2\n3\n"
    );
}

#[test]
fn a_map_that_is_its_own_child_fills_no_disk() {
    let folder = with_files("-t ext2");
    overwrite(&folder, 0x1e1e << 10, &0x1e1e_u32.to_le_bytes().repeat(256));
    debugfs(&folder.image(), "sif top block[TIND] 0x1e1e\nsif top size 17000000000");
    rescue(&folder).assert_failure("out/top: partial");
    folder.sh("test $(du -sm out | cut -f1) -lt 50; cmp tree/d/large out/d/large");
}

#[test]
fn fat_gives_what_can_be_read_and_other_formats_are_named() {
    let folder = with_files("");
    folder.keelfs("mkfs image --force --type fat16 --size 16M --from tree").assert_success();
    rescue(&folder).assert_success();
    assert_has_all(&folder);
    let mut bytes = fs::read(folder.image()).unwrap();
    let entry = bytes.windows(11).position(|it| it == b"TOP        ").unwrap();
    bytes[entry] = 0xe5;
    fs::write(folder.image(), bytes).unwrap();
    rescue(&folder).assert_failure("fsck.vfat");
    folder.sh("cmp tree/d/large out/d/large");
    folder.keelfs("mkfs image --force --type fat32 --size 40M --from tree").assert_success();
    overwrite(&folder, 0, &[0; 512]);
    assert!(rescue(&folder).assert_success().stderr.contains("using its backup"));
    assert_has_all(&folder);
    overwrite(&folder, 0, b"XFSB");
    rescue(&folder).assert_failure("xfs");
}

#[test]
fn the_library_hears_of_progress_and_problems_and_can_cancel() {
    let folder = with_files("-t ext4");
    debugfs(&folder.image(), "unlink top");
    let (lines, last) = (std::cell::RefCell::new(Vec::new()), std::cell::Cell::new(None));
    let monitor = keelfs::Monitor::new()
        .on_warning(|line| lines.borrow_mut().push(line.to_owned()))
        .on_progress(|progress| last.set(Some(*progress)));
    let rescue = |name, monitor| {
        let program = keelfs_tests::suite::keelfs_path();
        keelfs::Rescue::new(folder.image(), folder.join(name))
            .program(program)
            .monitor(monitor)
            .run()
    };
    let report = rescue("out", monitor.clone()).unwrap();
    assert_eq!((report.problems, report.bytes, lines.borrow().len()), (1, 100_027, 1));
    assert_eq!(last.get().unwrap().total_bytes, Some(100_027));
    let error =
        rescue("again", monitor.cancel_when(|| folder.join("again/d").exists())).unwrap_err();
    assert_eq!(libfs::errno(&error), Some(libc::EINTR));
}
