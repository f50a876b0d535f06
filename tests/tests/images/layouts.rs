//! Every layout that keelfs writes, made by mke2fs and taken through copy, rename and remove.

use keelfs_tests::{LoopMount, debugfs};

use crate::fixtures::{Folder, assert_same_contents};

/// It means the same to keelfs's shell and to `sh`.
const CHANGES: &str = "cp -a files/many files/more
cp files/large files/small/a/b/large
cp islands moved
mv files/many/1* files/small/seven
mv files/small/a files/more/a
mv files/small/59 files/small/61
mv files/more files/small/empty/more
rm files/many/2* files/symlink-900 files/small/seven/3
echo grown >> files/small/60
echo grown >> files/small/120
echo first > files/small/1025
truncate -s 5000 files/small/1
truncate -s 1000000 islands
dd if=files/large of=moved bs=4096 seek=301 count=50 conv=notrunc
ln -s target files/many/symlink
mkdir files/many/ÿ
rm -r files/small/empty/more/a/b
";

struct Layout {
    options: &'static str,
    /// For debugfs, before any directory is indexed.
    tuning: &'static str,
}

impl Layout {
    fn tune(&self, folder: &Folder) {
        debugfs(&folder.image(), self.tuning);
    }

    fn change(folder: &Folder) {
        folder.assert_clean();
        folder.assert_reads_as("tree");
        folder.shell(CHANGES).assert_success();
        folder.sh(&format!("cd tree; {CHANGES}"));
        folder.assert_clean();
    }

    fn empty(folder: &Folder) {
        folder.shell("rm -r files islands moved").assert_success();
        folder.assert_clean();
        assert_eq!(folder.keelfs("run image ls").assert_success().stdout, "lost+found\n");
    }

    fn filled_by_mke2fs(&self) {
        let folder = Folder::with_tree();
        folder.mke2fs("32M", &format!("-N 1024 -d tree {}", self.options));
        self.tune(&folder);
        folder.index_directories();
        Self::change(&folder);
        folder.assert_reads_as("tree");
        // debugfs pads inline files when it dumps them.
        if !self.options.contains("inline_data") {
            folder.sh("debugfs -R 'rdump files .' image");
            assert_same_contents(&folder.join("tree/files"), &folder.join("files"));
        }
        Self::empty(&folder);
    }

    fn filled_by_linux(&self) {
        let folder = Folder::with_tree();
        folder.mke2fs("32M", &format!("-N 1024 {}", self.options));
        self.tune(&folder);
        let mount = LoopMount::new(&folder.image(), "rw");
        folder.sh(&format!("cp -a tree/. {}", mount.path().display()));
        drop(mount);
        Self::change(&folder);
        assert_same_contents(&folder.join("tree"), LoopMount::new(&folder.image(), "ro").path());
        Self::empty(&folder);
    }
}

macro_rules! layouts {
    ($($name:ident: $options:literal $(, $tuning:literal)?;)*) => {$(
        mod $name {
            const LAYOUT: super::Layout =
                super::Layout { options: $options, tuning: concat!($($tuning)?) };

            #[test]
            fn filled_by_mke2fs() {
                LAYOUT.filled_by_mke2fs();
            }

            #[test]
            fn resized() {
                crate::resizing::grow_and_shrink(LAYOUT.options, LAYOUT.tuning);
            }

            #[test]
            fn grown_under_power_cuts() {
                crate::resizing::cut_at_every_flush(LAYOUT.options, LAYOUT.tuning);
            }

            #[test]
            #[ignore = "needs root and a loop device"]
            fn filled_by_linux() {
                LAYOUT.filled_by_linux();
            }
        }
    )*};
}

// Small groups make the tree spread over many, and reach those that are uninitialised.
layouts! {
    ext4_with_4_kib_blocks: "-t ext4 -b 4096 -g 1024 -O metadata_csum_seed,orphan_file";
    ext4_with_2_kib_blocks: "-t ext4 -b 2048 -O fast_commit,large_dir -I 512";
    ext4_with_1_kib_blocks: "-t ext4 -b 1024 -g 1024", "ssv flags 2";
    ext3: "-t ext3 -b 2048", "ssv def_hash_version tea\nssv flags 1";
    ext2: "-t ext2 -b 1024", "ssv def_hash_version tea\nssv flags 2";
    revision_0: "-t ext2 -b 1024 -O none -I 128", "ssv rev_level 0";
    small_inodes: "-t ext4 -b 1024 -I 128", "ssv def_hash_version legacy\nssv flags 1";
    narrow_descriptors: "-t ext4 -b 4096 -O ^64bit", "ssv def_hash_version legacy\nssv flags 2";
    narrow_crc16: "-t ext4 -b 1024 -g 1024 -O ^metadata_csum,^64bit,uninit_bg,^flex_bg";
    wide_crc16: "-t ext4 -b 1024 -g 1024 -O ^metadata_csum,uninit_bg";
    no_journal_index_or_flex: "-t ext4 -b 1024 -g 1024 -O ^has_journal,^dir_index,^flex_bg";
    no_extents_or_file_types: "-t ext4 -b 1024 -O ^extent,^64bit,^filetype,^huge_file";
    meta_bg: "-t ext4 -b 1024 -g 256 -O meta_bg,^resize_inode,^flex_bg";
    sparse_super2: "-t ext4 -b 1024 -g 1024 -O sparse_super2";
    inline_data: "-t ext4 -b 1024 -O inline_data";
}
