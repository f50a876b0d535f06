//! A tool such as bmaptool flashes only the blocks that the host has mapped. The card keeps its old
//! bytes wherever the image has a hole.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use keelfs_tests::{assert_clean, debugfs, run, tool};
use nix::unistd::{Whence, lseek};

use crate::fixtures::Folder;

/// As bmaptool finds them: by FIEMAP, or on a host without it by `SEEK_DATA`.
fn mapped(image: &Path) -> Vec<Range<u64>> {
    let listed = run(tool("filefrag").args(["-esb1"]).arg(image));
    let extent = |line: &str| {
        let (first, last) = line.split(':').nth(1)?.split_once("..")?;
        Some(first.trim().parse().ok()?..last.trim().parse::<u64>().ok()? + 1)
    };
    let mut ranges: Vec<_> = listed.stdout.lines().filter_map(extent).collect();
    let (image, has_fiemap) = (File::open(image).unwrap(), !ranges.is_empty());
    let mut end = 0;
    while !has_fiemap && let Ok(start) = lseek(&image, end, Whence::SeekData) {
        end = lseek(&image, start, Whence::SeekHole).unwrap();
        ranges.push(start as u64..end as u64);
    }
    ranges
}

/// Writes the mapped blocks of an image over `card`.
fn flash(folder: &Folder, name: &str) {
    let image = File::open(folder.join(name)).unwrap();
    let card = File::options().write(true).open(folder.join("card")).unwrap();
    for Range { start, end } in mapped(&folder.join(name)) {
        let mut bytes = vec![0; (end.min(image.metadata().unwrap().len()) - start) as usize];
        image.read_exact_at(&mut bytes, start).unwrap();
        card.write_all_at(&bytes, start).unwrap();
    }
}

pub fn flash_used_card(folder: &Folder, name: &str) {
    let len = folder.join(name).metadata().unwrap().len();
    fs::write(folder.join("card"), vec![0xa5; len as usize]).unwrap();
    flash(folder, name);
}

#[track_caller]
fn assert_sound_on_a_used_card(folder: &Folder, after: &str) {
    flash_used_card(folder, "image");
    eprintln!("after {after}");
    assert_clean(&folder.join("card"));
    if folder.superblock("Journal inode") == "8" {
        folder.sh("debugfs -R 'dump <8> ours' image; debugfs -R 'dump <8> flashed' card; cmp ours flashed");
    }
}

fn each_command_keeps_what_is_needed(kind: &str) {
    let folder = Folder::default();
    // Once `gone` is deleted, e2fsck still reads the slots of its inodes.
    folder.sh("mkdir -p tree/gone; seq 9999 > tree/a; cd tree/gone; touch $(seq 200)");
    for command in [
        &format!("mkfs image --type {kind} --size 20M --from tree"),
        "run image rm -r gone",
        "resize image 40M",
        "trim image",
        "resize image 18M",
        &format!("mkfs image --type {kind} --offset 0 --force"),
    ] {
        folder.keelfs(command).assert_success();
        assert_sound_on_a_used_card(&folder, command);
        let made = folder.image().metadata().unwrap();
        assert!(made.blocks() * 512 < made.len() / 4, "after {command}: {made:?}");
    }
}

#[test]
fn the_mapped_blocks_of_ext2_are_a_sound_volume() {
    each_command_keeps_what_is_needed("ext2");
}

#[test]
fn the_mapped_blocks_of_ext3_are_a_sound_volume() {
    each_command_keeps_what_is_needed("ext3");
}

#[test]
fn the_mapped_blocks_of_ext4_are_a_sound_volume() {
    each_command_keeps_what_is_needed("ext4");
}

#[test]
fn a_new_file_keeps_the_zeros_of_a_neighbour_mapped() {
    let folder = Folder::default();
    folder.sh("truncate -s 32M image");
    for offset in ["1M", "16M"] {
        let make = format!("mkfs image --force --type ext3 --size 15M --offset {offset}");
        folder.keelfs(&make).assert_success();
    }
    // Cached pages of an unwritten extent would pass for data.
    folder.sh("sync image; dd if=image iflag=nocache count=0");
    let before = folder.image().metadata().unwrap().ino();
    folder.keelfs("resize image --offset 16M 8M").assert_success();
    assert_ne!(folder.image().metadata().unwrap().ino(), before);
    flash_used_card(&folder, "image");
    folder.sh("e2fsck -fn card?offset=1048576; e2fsck -fn card?offset=16777216");
}

#[test]
fn a_card_that_is_flashed_again_replays_no_old_transaction() {
    let folder = Folder::default();
    folder.sh("mkdir tree; yes new | head -c 4096 > tree/file; yes OLD | head -c 4096 > old");
    folder.keelfs("mkfs image --size 40M --from tree").assert_success();
    let block = folder.sh("debugfs -R 'bmap file 0' image");
    let log =
        |block: &str| format!("jo\njw -b {} {}\njc\n", block.trim(), folder.join("old").display());
    // The second life stops one transaction short of the first.
    folder.sh("truncate -r image card");
    for (life, expected) in [(log("9000") + &log(&block), "old"), (log("9000"), "tree/file")] {
        flash(&folder, "image");
        debugfs(&folder.join("card"), &life);
        folder.sh(&format!(
            "e2fsck -y -E journal_only card; debugfs -R 'cat file' card | cmp - {expected}"
        ));
    }
}

#[test]
fn a_card_shows_no_signature_of_its_earlier_life() {
    let folder = Folder::default();
    for command in ["mkfs image --size 40M --block-size 4096", "trim image", "resize image 20M"] {
        folder.keelfs(command).assert_success();
        flash_used_card(&folder, "image");
        // ISO 9660 has its signature at 32 KiB, and btrfs at 64 KiB.
        folder.sh("cmp -n 131072 image card");
    }
}
