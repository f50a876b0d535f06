//! `keelfs repair` on FAT, judged by fsck.vfat and mtools.

use std::fs;

use keelfs_fat::boot::BootSector;
use keelfs_fat::{Cluster, Geometry, Link};
use keelfs_tests::Scratch;
use keelfs_tests::sim::fat::judges::{assert_sound, seen_by_mtools};

use crate::sh;

/// A volume's bytes, with the files `A`, `B` and `D/C`.
#[derive(Clone)]
struct Volume {
    bytes: Vec<u8>,
    geometry: Geometry,
}

impl Volume {
    fn new(scratch: &Scratch, width: u32) -> Self {
        let kib = [(12, 1000), (16, 4000), (32, 34_000)].iter().find(|it| it.0 == width).unwrap().1;
        let script = format!(
            "rm -f image; mkfs.vfat -C -F {width} -s 1 image {kib}; seq 1000 > A; seq 2000 > B
             mcopy -i image A B ::; mmd -i image D; mcopy -i image A ::D/C"
        );
        sh(scratch, &script).assert_success();
        let bytes = fs::read(scratch.join("image")).unwrap();
        Self { geometry: Geometry::of(&BootSector::recognize(&bytes).unwrap()).unwrap(), bytes }
    }

    fn link(&mut self, tables: &[u32], cluster: u32, link: Link) {
        let Geometry { width, .. } = self.geometry;
        for table in tables {
            let at = self.geometry.table_offset(*table) + width.offset(Cluster(cluster));
            width.set_link(Cluster(cluster), &mut self.bytes[at as usize..], link);
        }
    }

    fn entry(&mut self, name: u8) -> &mut [u8] {
        let short = [&[name][..], b"          "].concat();
        self.bytes.chunks_mut(32).find(|slot| slot.starts_with(&short)).unwrap()
    }

    fn first_cluster(&mut self, name: u8) -> u32 {
        self.entry(name)[26].into()
    }

    fn wipe_table(&mut self, table: u32) {
        self.bytes[self.geometry.table_offset(table) as usize..][..512].fill(0);
    }

    fn damaged(&self, scratch: &Scratch, damage: Damage) -> Vec<u8> {
        let mut volume = self.clone();
        damage(&mut volume);
        fs::write(scratch.join("image"), &volume.bytes).unwrap();
        volume.bytes
    }
}

type Damage = fn(&mut Volume);

#[test]
#[ignore = "needs dosfstools and mtools"]
fn tables_flags_counts_and_empty_lost_clusters_are_mended() {
    let damages: [Damage; 5] = [
        |it| it.wipe_table(0),
        |it| it.wipe_table(1),
        |it| it.link(&[0, 1], 500, Link::End),
        |it| {
            it.link(&[0], 500, Link::Next(Cluster(500)));
            it.link(&[1], 600, Link::End);
        },
        |it| {
            let mut sector = BootSector::recognize(&it.bytes).unwrap();
            sector.set_dirty(true);
            it.bytes[..512].copy_from_slice(&sector.0);
            it.link(&[0, 1], 1, Link::Next(Cluster(0x7ff)));
            it.geometry.info_offset.inspect(|at| it.bytes[*at as usize + 488] ^= 1);
        },
    ];
    let (scratch, image) = (Scratch::new(), "image");
    for width in [12, 16, 32] {
        let volume = Volume::new(&scratch, width);
        let files = seen_by_mtools(&scratch.join(image));
        for (number, damage) in damages.into_iter().enumerate() {
            volume.damaged(&scratch, damage);
            let said = sh(&scratch, "$K repair image").assert_success().stdout;
            assert!(said.starts_with("mended: "), "{width}, {number}: {said}");
            assert_sound(&scratch.join(image));
            assert!(seen_by_mtools(&scratch.join(image)) == files, "{width}, {number}");
        }
    }
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn lost_clusters_that_hold_something_are_saved() {
    let scratch = Scratch::new();
    for width in [12, 32] {
        Volume::new(&scratch, width).damaged(&scratch, |it| {
            it.entry(b'A')[0] = 0xe5;
            it.entry(b'B')[28..].copy_from_slice(&1024u32.to_le_bytes());
            it.entry(b'C')[28..].fill(0);
        });
        let said = sh(&scratch, "$K check image --json").assert_failure("problems").stdout;
        assert!(said.contains("lost-clusters") && !said.contains("false"), "{said}");
        sh(&scratch, "$K trim image").assert_failure("`keelfs repair image`, or run fsck.vfat");
        assert!(sh(&scratch, "$K repair image").assert_success().stdout.contains("/FOUND.000"));
        assert_sound(&scratch.join("image"));
        let script = "show() { mtype -i image ::FOUND.000/FILE000$1.CHK; }
                      show 0 | cmp -n $(wc -c < A) - A; show 2 | cmp -n $(wc -c < A) - A
                      (mtype -i image ::B; show 1) | cmp -n $(wc -c < B) - B";
        sh(&scratch, script).assert_success();
    }
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn damaged_files_and_two_sound_tables_are_refused() {
    let damages: [Damage; 3] = [
        |it| it.entry(b'A')[26] = it.first_cluster(b'B') as u8,
        |it| [0, 1].into_iter().for_each(|table| it.wipe_table(table)),
        // In the second table, the two files have each other's second cluster.
        |it| {
            let (a, b) = (it.first_cluster(b'A'), it.first_cluster(b'B'));
            for (from, to) in [(a, b + 1), (b + 1, a + 2), (b, a + 1), (a + 1, b + 2)] {
                it.link(&[1], from, Link::Next(Cluster(to)));
            }
        },
    ];
    let scratch = Scratch::new();
    let volume = Volume::new(&scratch, 16);
    for damage in damages {
        let before = volume.damaged(&scratch, damage);
        sh(&scratch, "$K repair image").assert_failure("\n  fsck.vfat image\n");
        assert!(fs::read(scratch.join("image")).unwrap() == before);
    }
    volume.damaged(&scratch, damages[0]);
    let script = "head -c 4096 /dev/zero | cat - image > disk
                  $K repair disk --offset 4096 2>&1 | sed '1,/what is damaged:/d; s/fsck.vfat/& -a/' | sh -e
                  tail -c +4097 disk > image";
    sh(&scratch, script).assert_success();
    assert_sound(&scratch.join("image"));
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn a_stale_table_costs_no_file_and_no_lost_chain() {
    let scratch = Scratch::new();
    for stale in [0, 1] {
        let old = Volume::new(&scratch, 16);
        sh(&scratch, "for n in $(seq 20); do mcopy -i image A ::D/$n; done").assert_success();
        let mut new = Volume { bytes: fs::read(scratch.join("image")).unwrap(), ..old };
        let mut files = seen_by_mtools(&scratch.join("image"));
        new.link(&[1 - stale], 900, Link::End);
        new.bytes[old.geometry.cluster_offset(Cluster(900)) as usize] = 7;
        let start = old.geometry.table_offset(stale) as usize;
        let table = start..start + old.geometry.table_bytes as usize;
        new.bytes[table.clone()].copy_from_slice(&old.bytes[table]);
        // The directory had room for these, and the stale table would not be sound with them.
        let directory = old.geometry.cluster_offset(Cluster(new.first_cluster(b'D')));
        for slot in new.bytes[directory as usize..][3 * 32..512].chunks_mut(32) {
            files.remove(&format!("/D/{}", String::from_utf8_lossy(&slot[..8]).trim()));
            slot[0] = 0xe5;
        }
        new.damaged(&scratch, |_| {});
        sh(&scratch, "$K repair image").assert_success();
        assert_sound(&scratch.join("image"));
        let mut found = seen_by_mtools(&scratch.join("image"));
        assert!(found.values().flatten().any(|bytes| bytes.first() == Some(&7)));
        found.retain(|path, _| !path.starts_with("/FOUND.000"));
        assert!(found == files, "{:?}", found.keys());
    }
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn a_lost_boot_sector_comes_from_its_backup() {
    let scratch = Scratch::new();
    let volume = Volume::new(&scratch, 32);
    volume.damaged(&scratch, |it| it.bytes[..512].fill(0));
    sh(&scratch, "$K repair image").assert_success();
    assert!(fs::read(scratch.join("image")).unwrap() == volume.bytes);
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn no_file_is_lost_to_one_wrong_bit_in_the_boot_sector() {
    let scratch = Scratch::new();
    for width in [16, 32] {
        let sound = Volume::new(&scratch, width);
        let files = seen_by_mtools(&scratch.join("image"));
        // The size of a cluster, the reserved sectors, the number of tables, and their size.
        for (offset, bit) in [(13, 1), (14, 6), (16, 0), (22, 5), (36, 6), (37, 2)] {
            let mut bytes = sound.bytes.clone();
            bytes[offset] = if offset == 13 { 1 << bit } else { bytes[offset] ^ 1 << bit };
            fs::write(scratch.join("image"), &bytes).unwrap();
            sh(&scratch, "$K repair image");
            let mut after = fs::read(scratch.join("image")).unwrap();
            after[offset] = sound.bytes[offset];
            fs::write(scratch.join("image"), after).unwrap();
            assert!(seen_by_mtools(&scratch.join("image")) == files, "FAT{width}, byte {offset}");
        }
    }
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn files_are_not_cut_to_suit_a_wrong_size_of_cluster() {
    let scratch = Scratch::new();
    let script = "mkfs.vfat -C -F 16 -s 1 image 16000; seq 9000 > A; mcopy -i image A ::
                  printf '\\2' | dd of=image bs=1 seek=13 conv=notrunc";
    sh(&scratch, script).assert_success();
    assert!(sh(&scratch, "$K repair image").stdout.contains("suit smaller clusters"));
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn a_cut_between_the_tables_of_an_empty_volume_is_mended() {
    let scratch = Scratch::new();
    for (width, kib) in [(12, 1000), (16, 4000), (32, 34_000)] {
        let script = format!("rm -f image; mkfs.vfat -C -F {width} -s 1 image {kib}");
        sh(&scratch, &script).assert_success();
        let bytes = fs::read(scratch.join("image")).unwrap();
        let geometry = Geometry::of(&BootSector::recognize(&bytes).unwrap()).unwrap();
        Volume { bytes, geometry }.damaged(&scratch, |it| it.link(&[0], 3, Link::End));
        sh(&scratch, "$K repair image").assert_success();
        assert_sound(&scratch.join("image"));
    }
}
