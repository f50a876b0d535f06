//! The sound images, which e2fsprogs makes and fills.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write as _;
use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use keelfs_ext4::raw::superblock::{self, Superblock};

use super::blocks::{BlockKind, classify};
use crate::{Scratch, assert_clean, debugfs, run, tool};

pub struct Shape {
    name: &'static str,
    size: &'static str,
    options: &'static str,
    pub has_journal: bool,
}

const fn shape(name: &'static str, size: &'static str, options: &'static str) -> Shape {
    Shape { name, size, options, has_journal: true }
}

/// Most have small groups, so that they have several, and backups. e2fsck finds a backup without
/// the first superblock's help only where the groups have the usual size.
pub const SHAPES: [Shape; 7] = [
    shape("ext4", "5M", "-t ext4 -b 1024 -g 1024 -E resize=16384"),
    shape("ext4 with 4 KiB blocks", "8M", "-t ext4 -b 4096 -g 512 -O ^flex_bg,^resize_inode"),
    shape("ext4 with usual groups", "9M", "-t ext4 -b 1024 -O ^flex_bg"),
    shape(
        "ext4 without checksums",
        "5M",
        "-t ext4 -b 1024 -g 1024 -O ^metadata_csum,uninit_bg,^64bit,inline_data,meta_bg,^resize_inode",
    ),
    shape("ext3", "5M", "-t ext3 -b 1024 -g 1024 -E resize=16384"),
    Shape {
        has_journal: false,
        ..shape(
            "ext4 without a journal",
            "4M",
            "-t ext4 -b 1024 -g 1024 -O ^has_journal,^flex_bg,^resize_inode",
        )
    },
    Shape {
        has_journal: false,
        ..shape("ext2", "4M", "-t ext2 -b 1024 -g 1024 -I 128 -O ^resize_inode")
    },
];

const INODES: &str = "240";
const UUID: &str = "6b65656c-6673-4000-8000-000000000001";
/// What is left free: room for a batch of changes, and for e2fsck's lost+found.
const FREE_BYTES: u64 = 300 << 10;
const FILLERS: u64 = 16;

pub struct Sound {
    pub name: &'static str,
    pub bytes: Vec<u8>,
    pub block_bytes: usize,
    pub blocks: BTreeMap<BlockKind, Vec<u64>>,
    /// Each regular file by one of its paths, from the root. No two are the same, and none is empty.
    pub files: BTreeMap<PathBuf, Vec<u8>>,
    /// Without a journal: the image after a batch of changes, still marked as in use.
    pub later: Option<Vec<u8>>,
    /// The files that those changes add.
    pub later_files: BTreeMap<PathBuf, Vec<u8>>,
}

struct Maker {
    scratch: Scratch,
    random: Rng,
    files: BTreeMap<PathBuf, Vec<u8>>,
}

impl Maker {
    fn noise(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.random.fill(&mut bytes);
        bytes
    }

    /// Makes a file in the tree of the host, and returns the command that would have debugfs copy it.
    fn file(&mut self, path: &str, len: usize) -> String {
        let (bytes, source) = (self.noise(len), self.scratch.join("tree").join(path));
        fs::create_dir_all(source.parent().unwrap()).unwrap();
        fs::write(&source, &bytes).unwrap();
        self.files.insert(path.into(), bytes);
        let (directory, name) = path.rsplit_once('/').unwrap_or(("", path));
        format!("cd /{directory}\nwrite {} {name}\n", source.display())
    }

    fn tree(&mut self) -> PathBuf {
        let top = self.scratch.join("tree");
        // Their names fill more than a block of 4 KiB, so that the directory gets an index.
        for number in 0..70 {
            let len = self.random.usize(20..1500);
            self.file(&format!("many/{number}-{}", "a-long-name-".repeat(5)), len);
        }
        for directory in ["etc", "etc/init", "home/a", "home/a/b/c", "usr/bin", "usr/lib", "var"] {
            for number in 0..10 {
                let len = 16 + (self.random.usize(..16_000) >> self.random.u8(..8));
                self.file(&format!("{directory}/file{number}"), len);
            }
        }
        self.file("top", 3000);
        self.file("usr/large", 300_000);
        // More extents than an inode holds.
        for path in ["home/sparse", "var/sparse"] {
            let file = fs::File::create(top.join(path)).unwrap();
            (0..6).for_each(|it| file.write_all_at(&self.noise(4096), it << 13).unwrap());
            self.files.insert(path.into(), fs::read(top.join(path)).unwrap());
        }
        fs::hard_link(top.join("usr/bin/file1"), top.join("usr/lib/second-name")).unwrap();
        symlink("usr/bin", top.join("bin")).unwrap();
        symlink("x/".repeat(100), top.join("etc/long-link")).unwrap();
        top
    }

    /// Adds attributes, fills the free space, and leaves some deleted files behind.
    fn finish(&mut self, image: &Path) {
        let head =
            Superblock::parse(&fs::read(image).unwrap(), superblock::OFFSET as usize).unwrap();
        let free_bytes = head.free_blocks() << (10 + head.log_block_kib.get());
        let mut script = "mkdir /data\n".to_owned();
        for number in 0..FILLERS {
            script += &self
                .file(&format!("data/{number}"), ((free_bytes - FREE_BYTES) / FILLERS) as usize);
        }
        for number in 0..4 {
            writeln!(script, "ea_set /etc/file{number} user.long {}", "v".repeat(300 + number))
                .unwrap();
            writeln!(script, "ea_set /etc/init/file{number} user.short {number}").unwrap();
            writeln!(script, "rm /home/a/file{number}").unwrap();
            self.files.remove(Path::new(&format!("home/a/file{number}")));
        }
        debugfs(image, &script);
    }

    /// Deletes, renames and makes files. The new ones take the inodes and blocks of the old.
    fn change(&mut self, image: &Path) {
        let mut script = "mkdir /new\nmkdir /new/below\n".to_owned();
        for number in 0..6 {
            writeln!(script, "rm /var/file{number}").unwrap();
            writeln!(script, "ln /usr/lib/file{number} /new/moved{number}").unwrap();
            writeln!(script, "unlink /usr/lib/file{number}").unwrap();
            for directory in ["new", "new/below", "etc"] {
                let len = self.random.usize(16..9000);
                script += &self.file(&format!("{directory}/added{number}"), len);
            }
        }
        debugfs(image, &script);
        assert_clean(image);
        debugfs(image, "ssv state 0");
    }
}

impl Sound {
    pub(super) fn make(shape: &Shape) -> Self {
        let (scratch, random) = (Scratch::new(), Rng::with_seed(26));
        let mut maker = Maker { scratch, random, files: BTreeMap::new() };
        let tree = maker.tree();
        let (options, extended) =
            shape.options.split_once(" -E ").unwrap_or((shape.options, "nodiscard"));
        let options = format!(
            "{options} -N {INODES} -U {UUID} -E {extended},hash_seed={UUID} -d {}",
            tree.display()
        );
        let image = maker.scratch.mke2fs("sound", shape.size, &options);
        let indexed = run(tool("e2fsck").arg("-fyD").arg(&image));
        assert!(matches!(indexed.code, Some(0 | 1)), "{indexed:#?}");
        maker.finish(&image);
        assert_clean(&image);
        let (bytes, files) = (fs::read(&image).unwrap(), std::mem::take(&mut maker.files));
        let later = (!shape.has_journal).then(|| {
            maker.change(&image);
            fs::read(&image).unwrap()
        });
        let (block_bytes, blocks) = classify(&bytes);
        Self {
            name: shape.name,
            bytes,
            block_bytes,
            blocks,
            files,
            later,
            later_files: maker.files,
        }
    }

    /// Which of [`Self::files`] and [`Self::later_files`] are whole, under any name, in a tree of
    /// the host.
    pub fn whole_files(&self, top: &Path) -> BTreeSet<&Path> {
        let known = || self.files.iter().chain(&self.later_files);
        let (mut whole, mut unvisited) = (BTreeSet::new(), vec![top.to_owned()]);
        while let Some(path) = unvisited.pop() {
            let Ok(found) = path.symlink_metadata() else { continue };
            if found.is_dir() {
                // Damage may have taken the owner's rights.
                let _ = fs::set_permissions(&path, fs::Permissions::from_mode(0o700));
                unvisited.extend(
                    fs::read_dir(&path).into_iter().flatten().flatten().map(|it| it.path()),
                );
            } else if found.is_file() && known().any(|(_, it)| it.len() as u64 == found.len()) {
                let _ = fs::set_permissions(&path, fs::Permissions::from_mode(0o600));
                let bytes = fs::read(&path).unwrap_or_default();
                whole.extend(known().find(|(_, it)| **it == bytes).map(|(name, _)| name.as_path()));
            }
        }
        whole
    }
}
