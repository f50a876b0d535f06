//! What keelfs and other programs make of a change that was cut short.

use std::fs;
use std::time::Duration;

use keelfs_tests::{Scratch, assert_clean};

use crate::folder::{Folder, ROOT_OFFSET};
use crate::kills::{REDO, card_with_tree, has_new_files, kill, kill_edit};

/// A card whose volumes are marked, with copies of it and its redo file that `restore` puts back.
fn half_changed() -> Folder {
    let folder = card_with_tree(8 << 20);
    let state = format!("dumpe2fs -h 'disk?offset={ROOT_OFFSET}' | grep state");
    for trial in 0..1000 {
        folder.sh(&format!("cp pristine disk; rm -f {REDO}"));
        kill_edit(&folder, true, Duration::from_micros(300 << (trial % 8)));
        let fat_flags = fs::read(folder.join("disk")).unwrap()[(1 << 20) + 37];
        if folder.sh(&state).ends_with("not clean with errors\n") && fat_flags & 1 != 0 {
            folder.sh(&format!("cp disk marked; cp {REDO} redo"));
            return folder;
        }
    }
    panic!("no kill came while the volumes were marked");
}

#[test]
fn only_an_untouched_image_with_a_whole_redo_file_is_finished() {
    let (folder, root) = (half_changed(), format!("'disk?offset={ROOT_OFFSET}'"));
    let restore = || folder.sh(&format!("cp marked disk; rm -f {REDO}; cp redo {REDO}"));
    assert!(folder.sh(&format!("e2fsck -n {root} || true")).contains("check forced"));
    let before = folder.hashes();
    assert!(has_new_files(&folder, "--read-only") && has_new_files(&folder, "--dry-run"));
    folder.keelfs("check disk").assert_success();
    assert_eq!(folder.hashes(), before);

    let flip =
        |file: &str, at: u64| format!("printf '\\125' | dd of={file} bs=1 seek={at} conv=notrunc");
    for (meddling, cause) in [
        (format!("e2fsck -fy {root} || true"), "something else has changed"),
        (format!("debugfs -w -R 'ssv mnt_count 7' {root}"), "something else has changed"),
        // The end of FAT's first table, which the change itself leaves alone.
        (flip("disk", (1 << 20) + 3000), "something else has changed"),
        ("truncate -s +1M disk".to_owned(), "something else has changed"),
        (flip(REDO, 100_000), "redo file is damaged"),
        (flip(REDO, 12), "of a later keelfs"),
        (format!("truncate -s -1 {REDO}"), "redo file is damaged"),
        (format!("truncate -s 0 {REDO}"), "redo file is damaged"),
        (format!("rm {REDO}; ln -s redo {REDO}"), "cannot open the redo file"),
        (format!("rm {REDO}"), "put its redo file"),
    ] {
        restore();
        folder.sh(&meddling);
        let before = folder.hashes();
        folder.shell("", "touch /x").assert_failure(cause);
        assert_eq!(folder.hashes(), before, "{meddling}");
    }

    folder.shell("--partition 1", "touch /x").assert_failure("put its redo file");
    let before = folder.hashes();
    for number in [1, 2] {
        folder.keelfs(&format!("check disk --partition {number}")).assert_failure("found");
        let refused = folder.keelfs(&format!("repair disk --partition {number}"));
        assert!(refused.code == Some(1) && refused.stdout.contains("cut short"), "{refused:?}");
    }
    assert_eq!(folder.hashes(), before);
    restore();
    let spec = "table = 'mbr'\n[[partition]]\ntype = 'linux'\nfile = 'disk'\n";
    fs::write(folder.join("spec.toml"), spec).unwrap();
    folder.keelfs("build spec.toml --output built").assert_failure("was cut short");
    folder.sh("mkdir other; ln -s ../disk other/link");
    let finished = folder.keelfs("run other/link true").assert_success();
    assert!(finished.stderr.contains("finished a change that was cut short"), "{finished:?}");
    assert!(!folder.join(REDO).exists() && has_new_files(&folder, ""));
    assert_clean(&folder.join(root.trim_matches('\'')));

    // Whoever puts a backup or a new volume in its place wants that.
    for replacing in ["cp pristine disk", "keelfs mkfs disk --size 8M --force"] {
        restore();
        folder.sh(&format!("{replacing}; keelfs shell disk -c '[ ! -e /new ]'; [ ! -e {REDO} ]"));
    }
}

#[test]
fn a_backup_is_left_alone_where_no_mark_shows_that_the_change_has_begun() {
    let folder = Folder(Scratch::new());
    folder.sh(
        "keelfs mkfs disk --type xv6; keelfs shell disk -c 'echo old > /old'; cp disk pristine",
    );
    let is_cut_short = (0..1000).any(|_| {
        folder.sh("cp pristine disk");
        kill(folder.command("run --atomic disk rm /old"), Some(&folder.join(REDO)), Duration::ZERO);
        folder.join(REDO).exists()
    });
    assert!(is_cut_short);
    assert_eq!(folder.sh("cp pristine disk; keelfs run disk cat /old"), "old\n");
}

/// CRC-64/NVME, bit by bit.
fn checksum(bytes: &[u8]) -> [u8; 8] {
    let step = |sum: u64, _| sum >> 1 ^ (0x9a6c_9329_ac4b_c9b5 * (sum & 1));
    (!bytes.iter().fold(!0, |sum, byte| (0..8).fold(sum ^ u64::from(*byte), step))).to_le_bytes()
}

/// This is written from `docs/atomic.md`, and must keep passing as it is.
#[test]
fn a_redo_file_of_version_1_is_played() {
    let folder = Folder(Scratch::new());
    let image = folder.0.mke2fs("disk", "1M", "-t ext2 -b 1024");
    let sectors = |bytes: [u8; 5]| bytes.map(|it| [it; 512]).concat();
    let (mut disk, start) = (fs::read(&image).unwrap(), 1_000 * 1024);
    disk[start..][..2560].copy_from_slice(&sectors(*b"mozde"));
    fs::write(&image, &disk).unwrap();

    let head = |kind: u32, sector: usize| {
        let (len, offset) =
            if kind == 0 { (0, 0) } else { (512_u32, (start + sector * 512) as u64) };
        [&kind.to_le_bytes()[..], &len.to_le_bytes(), &offset.to_le_bytes()].concat()
    };
    let mut redo = [
        &b"keelfs redo\n\x01\0\0\0\0\0\x10\0\0\0\0\0"[..],
        &[head(1, 0), [[b'c'; 512], [b'm'; 512], [b'C'; 512]].concat()].concat(),
        &[head(2, 1), checksum(&[b'o'; 512]).into(), vec![b'n'; 512]].concat(),
        &[head(3, 2), head(4, 3), head(5, 4), checksum(&[b'e'; 512]).into(), head(0, 0)].concat(),
    ]
    .concat();
    redo.extend(checksum(&redo));
    fs::write(folder.join(REDO), redo).unwrap();
    folder.shell("", "true").assert_success();
    assert!(fs::read(&image).unwrap()[start..][..2560] == sectors(*b"Cn\0\0e"));
    assert!(!folder.join(REDO).exists());
}
