//! `keelfs resize` on a partition: the table and the file follow, and nothing else changes.

use std::fs::File;
use std::os::unix::fs::FileExt;

use keelfs_tests::LoopMount;

use crate::fixtures::{Folder, assert_same_contents, noise};
use crate::resizing::{for_each_cut, refused};

const MIB: u64 = 1 << 20;

/// A disk with noise from its first MiB to its eighth, and a volume with the tree.
fn disk(size: &str, table: &str, number: u32) -> Folder {
    let folder = Folder::with_tree();
    std::fs::write(folder.join("table"), table).unwrap();
    folder.sh(&format!("truncate -s {size} image; sfdisk -q --no-tell-kernel image < table"));
    let image = File::options().write(true).open(folder.image()).unwrap();
    image.write_all_at(&noise(1, 7 << 20), MIB).unwrap();
    folder.keelfs(&format!("mkfs image --force --partition {number} --from tree")).assert_success();
    folder
}

/// The table without its sizes, and each partition's start and size in bytes.
fn table(folder: &Folder) -> (String, Vec<(u64, u64)>) {
    let verdict = folder.sh("sfdisk -V image 2>&1");
    assert!(verdict.contains("No errors detected") && !verdict.contains("GPT"), "{verdict}");
    let dump = folder.sh("sfdisk -d image");
    let field = |line: &str, name| {
        Some(line.split_once(name)?.1.split(',').next()?.trim().parse::<u64>().ok()? * 512)
    };
    let places =
        dump.lines().filter_map(|line| Some((field(line, "start=")?, field(line, "size=")?)));
    (folder.sh("sfdisk -d image | sed '/last-lba/d; s/size= *[0-9]*//'"), places.collect())
}

/// Checks all that must stay, and returns the size of the partition at `index`.
#[track_caller]
fn assert_sound(folder: &Folder, identities: &str, index: usize) -> u64 {
    let ((found, places), mut boot) = (table(folder), vec![0; 7 << 20]);
    assert_eq!(found, identities);
    File::open(folder.image()).unwrap().read_exact_at(&mut boot, MIB).unwrap();
    assert!(boot == noise(1, 7 << 20));
    let (start, len) = places[index];
    let volume = format!("image?offset={start}");
    assert!(!folder.sh(&format!("e2fsck -fn '{volume}'")).contains("? no"));
    let said =
        folder.sh(&format!("dumpe2fs -h '{volume}' | awk '/^Block (count|size)/ {{ print $3 }}'"));
    assert!(said.lines().map(|it| it.parse::<u64>().unwrap()).product::<u64>() <= len);
    folder.assert_reads_as("tree");
    len
}

#[test]
#[ignore = "needs sfdisk"]
fn the_last_partition_and_the_file_follow() {
    let logical = "label: dos\n1M,7M,c\n8M,,5\n9M,1M,c\n11M,,83\n";
    for (table_text, number, index, tail) in [
        ("label: dos\n1M,7M,c,*\n8M,,83\n", 2, 1, 0),
        (logical, 6, 3, 0),
        ("label: gpt\n1M,7M,U\nstart=8M,name=root\n", 2, 1, 33 * 512),
    ] {
        let folder = disk("64M", table_text, number);
        let (identities, places) = table(&folder);
        let start = places[index].0;
        for (size, expected) in
            [("1G", Some(1 << 30)), ("+1G", Some(2 << 30)), ("min", None), ("50M", Some(50 * MIB))]
        {
            folder.keelfs(&format!("resize image {size}")).assert_success();
            let len = assert_sound(&folder, &identities, index);
            assert!(expected.map_or(len < 16 * MIB, |expected| len == expected), "{size}: {len}");
            let grain = if size == "min" { MIB } else { 1 };
            assert_eq!(
                folder.image().metadata().unwrap().len(),
                (start + len + tail).next_multiple_of(grain)
            );
        }
        folder.sh("truncate -s 300M image");
        folder.keelfs("resize image max").assert_success();
        assert_eq!(start + assert_sound(&folder, &identities, index) + tail, 300 * MIB);
    }
}

#[test]
#[ignore = "needs sfdisk"]
fn a_partition_in_the_middle_keeps_to_its_gap() {
    for label in ["dos", "gpt"] {
        let folder = disk("100M", &format!("label: {label}\n1M,7M\n8M,32M\n60M,\n"), 2);
        let image = || File::options().read(true).write(true).open(folder.image()).unwrap();
        image().write_all_at(&noise(2, 1 << 20), 60 * MIB).unwrap();
        let (identities, _) = table(&folder);
        assert_eq!(refused(&folder, "53M", "partition 3 is in the way"), "52M");
        for (size, len) in [("max", 52), ("20M", 20), ("+4M", 24)] {
            folder.keelfs(&format!("resize image {size}")).assert_success();
            assert_eq!(assert_sound(&folder, &identities, 1), len * MIB);
            let mut after = vec![0; 1 << 20];
            image().read_exact_at(&mut after, 60 * MIB).unwrap();
            assert!(after == noise(2, 1 << 20) && image().metadata().unwrap().len() == 100 * MIB);
        }
    }
}

#[test]
#[ignore = "needs sfdisk"]
fn only_a_forced_shrinking_cuts_off_data_behind_the_last_partition() {
    // The backup of a GPT takes the disk to its next whole MiB.
    for (label, tail) in [("dos", 0), ("gpt", MIB)] {
        let folder = disk("100M", &format!("label: {label}\n1M,7M\n8M,32M\n"), 2);
        let image = || File::options().read(true).write(true).open(folder.image()).unwrap();
        let (identities, _) = table(&folder);
        image().write_all_at(b"firmware", 90 * MIB).unwrap();
        for (size, len, image_bytes) in
            [("+4M", 36, 100 * MIB), ("24M", 24, 100 * MIB), ("20M --force", 20, 28 * MIB + tail)]
        {
            folder.keelfs(&format!("resize image {size}")).assert_success();
            assert_eq!(assert_sound(&folder, &identities, 1), len * MIB);
            assert_eq!(image().metadata().unwrap().len(), image_bytes);
        }
    }
}

#[test]
#[ignore = "needs sfdisk"]
fn a_table_survives_a_cut_at_every_flush() {
    for (text, number, index) in
        [("label: gpt\n1M,7M\n8M,\n", 2, 1), ("label: dos\n1M,7M\n8M,,5\n9M,\n", 5, 2)]
    {
        let folder = disk("48M", text, number);
        let (identities, _) = table(&folder);
        folder.sh("truncate -s 100M image");
        for_each_cut(&folder, "max", || {
            folder.keelfs("check image").assert_success();
            folder.keelfs("resize image max").assert_success();
            assert!(assert_sound(&folder, &identities, index) > 90 * MIB);
        });
    }
}

#[test]
#[ignore = "needs root and a loop device"]
fn linux_uses_all_of_a_volume_that_has_grown_and_shrunk() {
    let folder = disk("48M", "label: gpt\n1M,7M\n8M,\n", 2);
    let (identities, _) = table(&folder);
    for (size, mib) in [("9G", 200), ("100M", 70)] {
        folder.keelfs(&format!("resize image {size}")).assert_success();
        let mount = LoopMount::new(&folder.image(), "rw,offset=8M,noinit_itable");
        assert_same_contents(&folder.join("tree"), mount.path());
        let top = mount.path().display();
        folder.sh(&format!(
            "cd {top}; mkdir $(seq 300); fallocate -l {mib}M 1/f; sync -f .; rm -r $(seq 300)"
        ));
        drop(mount);
        assert_sound(&folder, &identities, 1);
    }
}
