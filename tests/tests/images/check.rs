//! `keelfs check` against e2fsck, on damage that debugfs has made. That the two agree on clean
//! images is asserted wherever these tests have one.

use std::fs;

use keelfs_base::{BlockNo, Error, Ino};
use keelfs_ext4::finding::{Bitmap, EntryDamage, Finding, InodeDamage};
use keelfs_ext4::layout::Layout;
use keelfs_ext4::raw::superblock::Superblock;
use keelfs_ext4::reader::{BlockReader, OrphanRecords, Reader};
use keelfs_tests::{debugfs, e2fsck_complaints};

use crate::fixtures::{FIXED_IDS, Folder, digest};

/// What debugfs does, and what `check` must say. `BLOCK` is the first block of `file`, and `ACL`
/// its attribute block. debugfs keeps the checksums right, unless it zaps.
const DAMAGE: [(&str, &str); 49] = [
    ("freeb BLOCK", "in use, but marked as free"),
    ("setb 8000 3", "blocks 8000 to 8002 are marked as in use"),
    ("freei file", "in use, but marked as free"),
    ("seti <1000>", "inode 1000 is marked as in use"),
    ("set_bg 0 free_blocks_count 7\nset_bg 0 checksum calc", "counts 7 free blocks"),
    ("set_bg 0 free_inodes_count 7\nset_bg 0 checksum calc", "counts 7 free inodes"),
    ("set_bg 0 used_dirs_count 77\nset_bg 0 checksum calc", "counts 77 directories"),
    ("set_bg 0 inode_table 99999\nset_bg 0 checksum calc", "outside the volume"),
    ("sif file links_count 5", "counts 5 links, and has 1"),
    ("sif a links_count 9", "counts 9 links, and has 3"),
    ("ln file second", "counts 1 links, and has 2"),
    ("unlink file", "has no name"),
    ("unlink a/b", "has no name"),
    ("ln a/b second", "second name for a directory"),
    ("ln a a/b/loop\nunlink a", "its own ancestor"),
    ("ln a/b moved\nunlink a/b", "but its `..` is"),
    ("ln <7> resize", "no name may lead to"),
    ("clri file", "not in use"),
    ("clri <2>", "no root directory"),
    ("sif file links_count 0", "never deleted"),
    ("sif file dtime @1700000000", "time of deletion"),
    ("sif file mode 0", "no valid type"),
    ("sif fifo mode 0140644", "wrong file type"),
    ("sif fifo size 9", "size of 9"),
    ("sif file size 1", "size of 1"),
    ("sif a size 5000", "size of 5000"),
    ("sif file blocks 100", "counts 100 sectors"),
    ("sif file flags 0x81000", "flags of a directory"),
    ("sif file flags 0x80800", "is encrypted, but"),
    ("sif file extra_isize 200", "larger than its slot"),
    ("sif file block[0] 0", "malformed extent tree"),
    ("sif file block[5] 99999", "malformed extent tree"),
    ("sif other block[5] BLOCK", "in use already"),
    ("sif other block[5] 2", "claims block 2"),
    ("sif symlink flags 0x80000", "extent flag, and no block map"),
    ("sif symlink size_hi 1", "high half of its size"),
    ("sif file faddr 1", "fragment address"),
    ("sif fifo flags 0x10", "flags of a regular file"),
    ("sif <6> mode 0100644", "is reserved"),
    ("zap_block -p 1 5", "resize inode"),
    ("ssv r_blocks_count 7000", "half of the blocks reserved"),
    ("sif <1> block[0] 2\nsif <1> blocks 2", "list of bad blocks"),
    ("sif symlink size 3", "symlink"),
    ("sif other file_acl ACL\nsif other blocks 4", "in use already"),
    ("sif other file_acl BLOCK", "attribute block"),
    ("ssv hash_seed 11111111-1111-1111-1111-111111111111", "not where its hash leads"),
    ("punch many 2 2", "hole"),
    ("zap_block -f a -o 4 -l 1 -p 3 0", "inode"),
    ("zap_block -f many -o 44 -l 1 -p 1 0", "index"),
];

const DAMAGE_TO_CHECKSUMS: [(&str, &str); 7] = [
    ("set_bg 0 checksum 1", "descriptor of group 0 has a wrong checksum"),
    ("set_bg 0 block_bitmap_csum 1\nset_bg 0 checksum calc", "block bitmap of group 0 has a wrong"),
    ("set_bg 0 inode_bitmap_csum 1\nset_bg 0 checksum calc", "inode bitmap of group 0 has a wrong"),
    ("set_bg 0 itable_unused 1000\nset_bg 0 checksum calc", "not in use"),
    ("sif islands generation 7", "wrong checksum in extent block"),
    ("zap_block -f a -o 500 -l 1 -p 1 0", "wrong checksum in directory block"),
    ("zap_block -o 500 -l 1 -p 1 ACL", "wrong checksum in attribute block"),
];

const DAMAGE_WITHOUT_CHECKSUMS: [(&str, &str); 6] = [
    ("zap_block -f a -o 31 -l 1 -p 99 0", "malformed directory entries"),
    ("zap_block -o 4 -l 1 -p 2 ACL", "counts 2 users, and has 1"),
    ("zap_block -o 1000 -l 1 -p 1 ACL", "wrong hash"),
    ("zap_block -f a -o 0 -l 1 -p 2 0", "wrong `.`"),
    ("zap_block -f a -o 32 -l 1 -p 47 0", "impossible name"),
    ("zap_block -f a -o 28 -l 1 -p 3 0", "malformed directory entries"),
];

/// A small image with one of everything, at `image` and at `sound`.
fn sound_image(options: &str) -> Folder {
    let folder = Folder::with_tree();
    folder.sh(
        "cd tree; mv files/many .; head -c 5000 files/large > file; echo x > other; rm -r files
         mkdir -p a/b; mkfifo fifo; ln -s target symlink; truncate -s 100K islands",
    );
    folder.mke2fs("8M", &format!("-b 1024 -N 1024 -d tree {FIXED_IDS} {options}"));
    debugfs(&folder.image(), &format!("ea_set file user.large {}", "v".repeat(200)));
    folder.index_directories();
    folder.assert_clean();
    folder.sh("cp image sound");
    folder
}

fn assert_found<'a>(options: &str, cases: impl Iterator<Item = &'a (&'a str, &'a str)>) {
    let folder = sound_image(options);
    let block = folder.sh("debugfs -R 'bmap file 0' image");
    let acl = folder.sh("debugfs -R 'stat file' image | sed -n 's/File ACL: //p'");
    let mut missed = Vec::new();
    for (damage, complaint) in cases {
        folder.sh("cp sound image");
        debugfs(&folder.image(), &damage.replace("BLOCK", block.trim()).replace("ACL", acl.trim()));
        let before = digest(&folder.image());
        let (ours, theirs) = (folder.keelfs("check image"), e2fsck_complaints(&folder.image()));
        let is_named = format!("{}{}", ours.stdout, ours.stderr).contains(complaint);
        if ours.code != Some(1) || !is_named || theirs.is_empty() {
            missed.push(format!("{damage:?}: {ours:?}; e2fsck: {:?}", theirs.first()));
        }
        assert_eq!(digest(&folder.image()), before);
    }
    assert!(missed.is_empty(), "{missed:#?}");
}

#[test]
fn damage_is_found_on_an_image_with_checksums() {
    assert_found("-t ext4", DAMAGE.iter().chain(&DAMAGE_TO_CHECKSUMS));
}

#[test]
fn fields_of_features_that_the_volume_lacks_are_found() {
    let cases = [
        ("set_bg 0 flags 1", "marked as partly unwritten"),
        ("set_bg 0 itable_unused 5", "marked as partly unwritten"),
        ("sif file blocks_hi 1", "high half of its block count"),
        ("sif file file_acl_hi 1", "high half of its attribute block"),
        ("sif islands size 0x1000\nsif islands size_hi 64", "size of"),
    ];
    assert_found("-t ext3", cases.iter());
}

#[test]
fn a_quota_inode_that_is_not_needed_may_be_empty() {
    let folder = Folder::default();
    folder.mke2fs("4M", "-t ext4 -O quota");
    folder.sh("tune2fs -Q ^grpquota image");
    folder.assert_clean();
}

#[test]
fn an_extent_index_must_start_where_its_child_does() {
    let folder = Folder::default();
    folder.sh("mkdir tree; for n in 1 2 3 4 5 6; do echo x | dd of=tree/file bs=8K seek=$n; done");
    folder.mke2fs("4M", "-t ext4 -b 1024 -d tree");
    folder.assert_clean();
    debugfs(&folder.image(), "sif file block[3] 1");
    assert!(!e2fsck_complaints(&folder.image()).is_empty());
    let said = folder.keelfs("check image").assert_failure("1 problem").stdout;
    assert!(said.contains("does not start where its parent says"), "{said}");
}

#[test]
fn value_inodes_are_judged_in_their_present_form_and_in_the_older_one() {
    let folder = Folder::default();
    folder.sh("mkdir tree; touch tree/file; seq 2000 | head -c 1000 > value");
    folder.mke2fs("4M", "-t ext4 -b 1024 -O ea_inode -d tree");
    // debugfs does not count the value among the file's blocks, and e2fsck does.
    folder
        .sh("debugfs -w -R 'ea_set -f value file user.big' image; e2fsck -fy image || test $? = 1");
    folder.assert_clean();
    debugfs(&folder.image(), "sif <13> atime @77");
    assert!(!e2fsck_complaints(&folder.image()).is_empty());
    assert!(folder.keelfs("check image").assert_failure("corrupt").stdout.contains("wrong hash"));
    // It names its owner, has neither a hash nor a count, and is not charged to the owner.
    debugfs(&folder.image(), "sif <13> ctime @77\nsif <13> mtime @12\nsif file blocks 0");
    folder.assert_clean();
}

#[test]
fn damage_is_found_on_an_image_without_checksums() {
    assert_found("-t ext4 -O ^metadata_csum", DAMAGE.iter().chain(&DAMAGE_WITHOUT_CHECKSUMS));
}

struct InMemory(Vec<u8>);

impl BlockReader for InMemory {
    fn read(&mut self, block: BlockNo) -> Result<&[u8], Error> {
        self.0.chunks(1024).nth(block.0 as usize).ok_or_else(|| Error::corrupt("no such block"))
    }
}

#[test]
fn findings_are_values_and_need_no_server() {
    let folder = Folder::default();
    folder.sh("mkdir tree; echo 1 > tree/file");
    folder.mke2fs("8M", "-t ext4 -b 1024 -d tree");
    debugfs(&folder.image(), "sif file links_count 5\nsetb 8000 3\nln <7> resize");
    let bytes = fs::read(folder.image()).unwrap();
    let layout = Layout::new(&Superblock::parse(&bytes, 1024).unwrap()).unwrap();
    let (mut reader, mut found) = (Reader::new(InMemory(bytes), layout, Vec::new()), Vec::new());
    let report = &mut |finding| found.push(finding);
    keelfs_ext4::check::check(&mut reader, OrphanRecords::ListAndFile, &|| {}, report).unwrap();
    let expected = [
        Finding::Entry {
            directory: Ino(2),
            name: b"resize".into(),
            damage: EntryDamage::HiddenInode,
        },
        Finding::Inode(Ino(12), InodeDamage::Links { stated: 5, actual: 1 }),
        Finding::MarkedUsed(Bitmap::Blocks, 8000..8003),
    ];
    assert_eq!(found, expected);
    let lines: String = found.iter().map(|finding| format!("{finding}\n")).collect();
    assert_eq!(folder.keelfs("check image").assert_failure("3 problems").stdout, lines);
}

#[test]
fn wrong_hints_in_the_superblock_are_only_a_warning() {
    let folder = sound_image("-t ext4");
    debugfs(&folder.image(), "ssv free_blocks_count 7");
    assert!(folder.sh("e2fsck -fn image").contains("Free blocks count wrong"));
    assert!(folder.keelfs("check image").assert_success().stderr.contains("7 free blocks"));
}

#[test]
fn a_block_map_that_is_its_own_child_ends_the_walk() {
    let folder = sound_image("-t ext2");
    // Every pointer in block 0x1e1e is to that block.
    let mut bytes = fs::read(folder.image()).unwrap();
    bytes[0x1e1e << 10..][..1024].copy_from_slice(&0x1e1e_u32.to_le_bytes().repeat(256));
    fs::write(folder.image(), bytes).unwrap();
    debugfs(&folder.image(), "sif other block[TIND] 0x1e1e");
    let outcome = folder.keelfs("check image").assert_failure("corrupt");
    assert!(outcome.stdout.contains("claims block 7710"), "{outcome:?}");
}

#[test]
fn random_damage_gets_a_verdict_and_kills_no_server() {
    let folder = sound_image("-t ext4 -O ^metadata_csum,^has_journal,^resize_inode,inline_data");
    // The damage goes to bytes that are not zero, so no clock may decide which those are.
    folder.sh("used=$(e2fsck -fn image | sed -n 's/^image: \\([0-9]*\\).* files.*/\\1/p')
        { for inode in 1 2 $(seq 11 $used); do printf \"sif <$inode> %stime @1700000000\\n\" a c m cr; done
          printf 'ssv %s @1700000000\\n' lastcheck mkfs_time
        } | E2FSPROGS_FAKE_TIME=1700000000 debugfs -w -f - image");
    folder.assert_clean();
    let sound = fs::read(folder.image()).unwrap();
    let targets: Vec<_> = (1024..200 << 10).filter(|at| sound[*at] != 0).collect();
    let (mut random, mut found) = (fastrand::Rng::with_seed(9), 0);
    for turn in 0..40 {
        let mut bytes = sound.clone();
        (0..=turn).for_each(|_| bytes[targets[random.usize(..targets.len())]] = random.u8(..));
        fs::write(folder.image(), bytes).unwrap();
        let outcome = folder.keelfs("check image");
        let has_verdict = outcome.code == Some(0) || outcome.code == Some(1);
        assert!(has_verdict && !outcome.stderr.contains("fs-server"), "{turn}: {outcome:?}");
        found += usize::from(outcome.code == Some(1));
    }
    assert!(found >= 20, "{found}");
}
