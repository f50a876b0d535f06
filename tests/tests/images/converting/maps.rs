//! What is left out, and what a card must get.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};

use keelfs_tests::judges::LoopDevice;
use keelfs_tests::{assert_clean, debugfs};

use super::{OLD, assert_same_card, convert, has_old_data, used_card};
use crate::fixtures::{Folder, noise};
use crate::flashing::flash_used_card;

/// The blocks that `map` lists.
fn listed(folder: &Folder) -> Vec<Range<u64>> {
    let text = fs::read_to_string(folder.join("map")).unwrap();
    let range = |line: &str| {
        let blocks = line.split_once("\"> ")?.1.strip_suffix(" </Range>")?;
        let (first, last) = blocks.split_once('-').unwrap_or((blocks, blocks));
        Some(first.parse().ok()?..last.parse::<u64>().ok()? + 1)
    };
    text.lines().filter_map(range).collect()
}

/// Writes what `map` lists of `out` over a card that is full of 0xA5.
fn flash_by_map(folder: &Folder) {
    let out = fs::read(folder.join("out")).unwrap();
    let mut card = vec![0xa5; out.len()];
    for blocks in listed(folder) {
        let bytes = blocks.start as usize * 4096..out.len().min(blocks.end as usize * 4096);
        card[bytes.clone()].copy_from_slice(&out[bytes]);
    }
    fs::write(folder.join("card"), card).unwrap();
}

#[test]
#[ignore = "needs root, a loop device, bmaptool, dosfstools, mtools, sfdisk and zstd"]
fn bmaptool_makes_a_used_card_the_same_disk() {
    let folder = used_card();
    convert(&folder, "image out.img.zst --bmap map");
    fs::write(folder.join("card"), vec![0xa5; 26 << 20]).unwrap();
    let card = LoopDevice::attach(&folder.join("card"));
    folder.sh(&format!("bmaptool -q copy --bmap map out.img.zst {}", card.0.display()));
    drop(card);
    assert_same_card(&folder, "card");
    let untouched = fs::read(folder.join("card")).unwrap();
    assert!(untouched.chunks(4096).filter(|it| *it == [0xa5; 4096]).count() > (14 << 20) / 4096);
}

#[test]
#[ignore = "needs dosfstools, mtools, sfdisk and zstd"]
fn a_map_a_sparse_file_and_a_raw_file_say_the_same() {
    let folder = used_card();
    folder.sh("zstd -q image");
    convert(&folder, "image out.simg --bmap first");
    convert(&folder, "image.zst out --bmap map");
    folder.sh("cmp first map");
    flash_by_map(&folder);
    assert_same_card(&folder, "card");

    let (sparse, mut cared_for) = (fs::read(folder.join("out.simg")).unwrap(), Vec::new());
    let (mut rest, mut next) = (&sparse[28..], 0);
    while !rest.is_empty() {
        let [kind, blocks, len] = [0, 4, 8].map(|at| keelfs_base::le::get_u32(rest, at));
        cared_for.extend((next..next + u64::from(blocks)).filter(|_| kind != 0xcac3));
        (rest, next) = (&rest[len as usize..], next + u64::from(blocks));
    }
    assert!(listed(&folder).into_iter().flatten().eq(cared_for));

    // Of a partition that keelfs does not know, only the first MiB is sure to be mapped.
    for words in ["image.zst out --force", "image out --force", "out again --all"] {
        convert(&folder, words);
        let name = words.split(' ').nth(1).unwrap();
        let taken = folder.join(name).metadata().unwrap().blocks() * 512;
        assert!(taken < 11 << 20, "{words}: {taken}");
        flash_used_card(&folder, name);
        File::options()
            .write(true)
            .open(folder.join("card"))
            .unwrap()
            .write_all_at(&[0; 1 << 20], 24 << 20)
            .unwrap();
        assert_same_card(&folder, "card");
    }
}

#[test]
fn each_layout_of_ext_keeps_its_files_and_loses_its_free_blocks() {
    let folder = Folder::default();
    folder.sh("mkdir tree; seq 9999 > tree/text; (head -c 50000 /dev/zero; echo) > tree/zeros");
    for options in [
        "-t ext2 -b 1024 -g 2048",
        "-t ext3 -b 2048",
        "-t ext4 -b 1024 -g 1024 -O meta_bg,^resize_inode",
        "-t ext4 -b 4096 -g 512 -O ^flex_bg,^metadata_csum,uninit_bg,^has_journal",
        "-t ext4 -b 1024 -O bigalloc -C 8192",
    ] {
        folder.sh(&format!(
            "yes '{OLD}' | head -c 9001K > image
            mke2fs -qF {options} -E nodiscard,lazy_itable_init -d tree image 8M"
        ));
        convert(&folder, "image out --bmap map --force");
        flash_by_map(&folder);
        assert_clean(&folder.join("card"));
        folder.sh("cmp -i 8M image card; cmp -n 128K out card
            for it in text zeros; do debugfs -R \"cat $it\" card | cmp - tree/$it; done");
        let mapped = listed(&folder).into_iter().flatten().count();
        assert!(mapped < 1000, "{options}: {mapped} blocks");
        convert(&folder, "image out --all --bmap map --force");
        assert_eq!(listed(&folder).into_iter().flatten().count(), 2251);
        folder.sh("cmp image out");
    }
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn each_width_of_fat_keeps_its_files_and_loses_its_free_clusters() {
    let folder = Folder::default();
    fs::write(folder.join("file"), noise(1, 70_001)).unwrap();
    for (width, size) in [(12, "1900K"), (16, "9M"), (32, "34M")] {
        folder.sh(&format!(
            "yes '{OLD}' | head -c {size} > image; mkfs.vfat -a -s 1 -F {width} image
            yes '{OLD}' | head -c 71000 > gone
            for it in a b c; do mcopy -i image gone ::gone$it; mcopy -i image file ::$it; done
            mdel -i image '::gone*'"
        ));
        convert(&folder, "image out --bmap map --force");
        flash_by_map(&folder);
        assert!(!has_old_data(&folder, "out"), "FAT{width}");
        folder
            .sh("fsck.vfat -n card; for it in a b c; do mcopy -i card ::$it - | cmp - file; done");
    }
}

#[test]
fn a_volume_whose_bitmaps_are_in_doubt_is_copied_whole() {
    let folder = Folder::default();
    folder.sh(&format!(
        "mkdir tree; seq 9999 > tree/a; yes '{OLD}' | head -c 4M > sound
        mke2fs -qF -t ext4 -E nodiscard -d tree sound"
    ));
    let block = folder.sh("debugfs -R 'bmap a 0' sound");
    for (change, why) in [
        (format!("freeb {block}"), "marked as free"),
        ("ssv state 0".into(), "not closed cleanly"),
        ("ssv state 3".into(), "not closed cleanly"),
        ("jo\njw -b 3000 /dev/zero\njc".into(), "not closed cleanly"),
        ("jo\njw -b 3000 /dev/zero\njc\nfeature -needs_recovery".into(), "not closed cleanly"),
    ] {
        folder.sh("cp sound image");
        debugfs(&folder.image(), &change);
        let warning = folder.keelfs("convert image out --force").assert_success().stderr;
        assert!(
            warning.contains("image: its volume is copied whole") && warning.contains(why),
            "{warning}"
        );
        folder.sh("cmp image out");
    }
}

#[test]
#[ignore = "needs dosfstools, mtools and sfdisk"]
fn a_dirty_fat_and_partitions_that_overlap_are_copied_whole() {
    let folder = used_card();
    let image = File::options().write(true).open(folder.image()).unwrap();
    image.write_all_at(&[1], (1 << 20) + 37).unwrap();
    let warning = folder.keelfs("convert image out").assert_success().stderr;
    assert_eq!(warning, "keelfs: image: partition 1 is copied whole: its dirty flag is set\n");
    folder.sh("cmp -n 5M image out; ! cmp image out");

    // An MBR whose second partition lies in the free space of the first.
    let entry = |start: u32, len: u32| [0, 0x83, start, len].map(u32::to_le_bytes).concat();
    image.write_all_at(&[entry(10240, 36864), entry(40960, 2048)].concat(), 446).unwrap();
    let warning = folder.keelfs("convert image out --force").assert_success().stderr;
    assert!(warning.contains("partition 1 is copied whole: it overlaps"), "{warning}");
    folder.sh("cmp image out");
}

#[test]
#[ignore = "needs dosfstools and sfdisk"]
fn an_earlier_volume_under_a_table_in_doubt_frees_nothing() {
    let folder = Folder::default();
    fs::write(folder.join("payload"), noise(1, 300_000)).unwrap();
    for make in ["mke2fs -q -t ext2 -N 64", "mkfs.vfat"] {
        folder.sh(&format!(
            "rm -f image out; truncate -s 64M image; {make} image
            echo 1024,4M,da | sfdisk -q --no-tell-kernel --wipe never image
            dd if=payload of=image bs=1M seek=2 conv=notrunc"
        ));
        let warning = folder.keelfs("convert image out").assert_success().stderr;
        assert!(warning.contains("copied whole: its MBR may count"), "{warning}");
        folder.sh("cmp image out; head -c 40M image > cut");
        folder.keelfs("convert cut out --force").assert_failure("truncated");
        let outcome = folder.keelfs("run image true");
        let (code, words) = match make {
            "mkfs.vfat" => (1, "its MBR may count"),
            _ => (0, "may destroy the partitions"),
        };
        assert!(outcome.code == Some(code) && outcome.stderr.contains(words), "{outcome:?}");
    }
}

#[test]
#[ignore = "needs sfdisk"]
fn a_disk_in_a_partition_is_copied_whole() {
    let folder = Folder::default();
    folder.sh("table() { sfdisk -q --no-tell-kernel --wipe never $1; }
        mke2fs -qF -t ext4 -b 4096 inner 16M; echo 8M,4M | table inner
        seq 9999 | dd of=inner bs=1M seek=9 conv=notrunc
        truncate -s 17M image; echo 1M | table image; dd if=inner of=image bs=1M seek=1 conv=notrunc");
    let warning = folder.keelfs("convert image out").assert_success().stderr;
    assert!(warning.contains("partition 1 is copied whole: it is partitioned"), "{warning}");
    folder.sh("cmp image out");
}
