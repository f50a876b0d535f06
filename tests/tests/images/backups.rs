//! The copies of the superblock and the descriptors, against those that dumpe2fs lists, and the
//! generator of damaged images.

use std::collections::BTreeSet;
use std::fs::{self, File};

use keelfs_ext4::backups::{descriptor_copies, find_superblocks};
use keelfs_ext4::groups::check_places;
use keelfs_image::FileDisk;
use keelfs_tests::damage::{BlockKind, Generator};
use keelfs_tests::{Scratch, run, tool};

#[test]
fn every_backup_is_found_without_the_first_superblock() {
    let (scratch, generator, mut kinds) = (Scratch::new(), Generator::default(), BTreeSet::new());
    let image = scratch.join("image");
    for sound in generator.sound() {
        kinds.extend(sound.blocks.keys().copied());
        fs::write(&image, &sound.bytes).unwrap();
        let listing = run(tool("dumpe2fs").arg(&image)).stdout;
        let mut bytes = sound.bytes.clone();
        bytes[..4096].fill(0);
        fs::write(&image, &bytes).unwrap();
        let mut disk = FileDisk::new(File::open(&image).unwrap(), bytes.len() as u64);
        let found = find_superblocks(&mut disk, &|| Ok(())).unwrap();
        assert_eq!(found.len(), listing.matches("Backup superblock").count(), "{}", sound.name);
        let layout = &found[0].layout;
        for group in 0..layout.groups {
            let (offset, copies) =
                (layout.descriptor_place(group).1, descriptor_copies(layout, group));
            assert!(!copies.is_empty(), "{}", sound.name);
            for block in copies {
                let slot = &bytes[block.0 as usize * layout.block_bytes + offset..];
                let copy = check_places(layout, group, &slot[..layout.descriptor_bytes]).unwrap();
                assert!(listing.contains(&format!("Inode table at {}-", copy.inode_table)));
            }
        }
    }
    assert!(kinds.into_iter().eq(BlockKind::ALL));
}
