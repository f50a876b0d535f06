//! The image: how mke2fs makes it, how tune2fs changes it, and what e2fsck says of it.

use std::fs;
use std::path::PathBuf;

use fastrand::Rng;

use super::LIMBO;
use super::model::Traits;
use super::mounts::Side;
use crate::judges::{assert_undamaged, e2fsck_damage};
use crate::{Outcome, Scratch, debugfs, run, tool};

/// Each is given to one image in five.
const ANY_FEATURES: [&str; 6] = [
    "^dir_index",
    "^filetype",
    "^large_file",
    "^resize_inode,^sparse_super",
    "^resize_inode,meta_bg",
    "sparse_super2",
];
const EXT4_FEATURES: [&str; 14] = [
    "^huge_file",
    "^metadata_csum",
    "^metadata_csum,uninit_bg",
    "metadata_csum_seed",
    "^64bit",
    "^64bit,^extent",
    "^flex_bg",
    "^dir_nlink",
    "^extra_isize",
    "large_dir",
    "inline_data",
    "fast_commit",
    "orphan_file",
    "^has_journal",
];

/// tune2fs refuses many of these on any one image.
const TUNINGS: [&str; 35] = [
    "tune2fs -O dir_index",
    "tune2fs -O ^dir_index",
    "tune2fs -O has_journal",
    "tune2fs -O ^has_journal",
    "tune2fs -O extent",
    "tune2fs -O huge_file",
    "tune2fs -O ^huge_file",
    "tune2fs -O dir_nlink,extra_isize",
    "tune2fs -O large_dir",
    "tune2fs -O filetype",
    "tune2fs -O ^filetype",
    "tune2fs -O uninit_bg",
    "tune2fs -O ^uninit_bg",
    "tune2fs -O metadata_csum",
    "tune2fs -O ^metadata_csum",
    "tune2fs -O metadata_csum_seed",
    "tune2fs -O orphan_file",
    "tune2fs -O ^orphan_file",
    "tune2fs -O ^has_journal; tune2fs -O fast_commit,has_journal",
    "tune2fs -O ^fast_commit",
    "tune2fs -U 6b65656c-6673-4000-8000-7475726e7321",
    "tune2fs -I 256",
    "tune2fs -I 512",
    "tune2fs -E hash_alg=tea",
    "tune2fs -E hash_alg=legacy",
    "tune2fs -E stride=4,stripe_width=8",
    "tune2fs -m 0",
    "tune2fs -m 10 -u 1000 -g 100",
    "tune2fs -o bsdgroups",
    "tune2fs -o ^bsdgroups",
    "tune2fs -o journal_data",
    "tune2fs -o journal_data_writeback",
    "tune2fs -o nodelalloc,discard",
    "tune2fs -L turns -e remount-ro -M /somewhere",
    "e2fsck -fyD",
];

pub struct Image {
    scratch: Scratch,
    always_had_extents: bool,
}

impl Image {
    pub fn make(rng: &mut Rng, diary: &mut Vec<String>) -> Self {
        let mut image = Self { scratch: Scratch::new(), always_had_extents: true };
        // mke2fs refuses some mixtures.
        for _ in 0..100 {
            let (options, size_kib) = choose_options(rng);
            // What the disk held before must never show.
            fs::write(image.path(), vec![0xd7; size_kib << 10]).unwrap();
            let mut mke2fs = tool("mke2fs");
            mke2fs.args(["-q", "-F"]).args(options.split(' ')).arg(image.path());
            if run(&mut mke2fs).code == Some(0) {
                debugfs(&image.path(), &format!("mkdir {LIMBO}"));
                if e2fsck_damage(&image.path()).is_empty() {
                    diary.push(format!("mke2fs {options}, {size_kib} KiB"));
                    image.always_had_extents = image.traits().always_had_extents;
                    return image;
                }
            }
        }
        panic!("mke2fs makes no image");
    }

    pub fn path(&self) -> PathBuf {
        self.scratch.join("image")
    }

    fn run(&self, command: &str) -> Outcome {
        let mut words = command.split(' ');
        let mut command = tool(words.next().unwrap());
        run(command.args(words).arg(self.path()).stdin(std::process::Stdio::null()))
    }

    pub fn traits(&self) -> Traits {
        let header = self.run("dumpe2fs -h").assert_success().stdout;
        let has = |field: &str, word: &str| {
            let line = header.lines().find_map(|line| line.strip_prefix(field));
            line.is_some_and(|line| line.split_whitespace().any(|it| it == word))
        };
        Traits {
            has_journal: has("Filesystem features:", "has_journal"),
            has_fast_commits: has("Filesystem features:", "fast_commit"),
            uses_orphan_file: has("Filesystem features:", "orphan_present"),
            has_inline_data: has("Filesystem features:", "inline_data"),
            has_file_types: has("Filesystem features:", "filetype"),
            always_had_extents: self.always_had_extents && has("Filesystem features:", "extent"),
            has_fine_times: header.contains("Inode size:") && !has("Inode size:", "128"),
            has_bsd_groups: has("Default mount options:", "bsdgroups"),
        }
    }

    pub fn assert_undamaged(&self) {
        assert_undamaged(&self.path());
    }

    /// Makes up to two changes. Returns how many were accepted.
    pub fn tune(&mut self, rng: &mut Rng, diary: &mut Vec<String>) -> u64 {
        let mut accepted = 0;
        for _ in 0..rng.u32(..3) {
            let (tuning, before) = (TUNINGS[rng.usize(..TUNINGS.len())], fs::read(self.path()));
            // Some changes want an image that has just been checked, and some a check afterwards.
            self.run("e2fsck -fy");
            let is_done = tuning.split("; ").all(|step| self.run(step).code == Some(0)) && {
                let mut checks = (0..2).map(|_| self.run("e2fsck -fy").code);
                checks.any(|code| code == Some(0))
            };
            if is_done {
                diary.push(tuning.to_owned());
                accepted += 1;
                self.assert_undamaged();
            } else {
                fs::write(self.path(), before.unwrap()).unwrap();
            }
        }
        accepted
    }

    /// The image at one instant. If two copies in a row are equal, that is the one between them.
    pub fn snapshot(&self) -> Vec<u8> {
        let mut last = fs::read(self.path()).unwrap();
        for _ in 0..1000 {
            let earlier = std::mem::replace(&mut last, fs::read(self.path()).unwrap());
            if earlier == last {
                return last;
            }
        }
        panic!("the image never comes to rest");
    }

    /// e2fsck must recover what a power cut has left without a complaint. Mostly that is undone
    /// again, so that the next turn has to recover it.
    pub fn go_on_from(&self, remains: &[u8], side: Side, rng: &mut Rng, diary: &mut Vec<String>) {
        fs::write(self.path(), remains).unwrap();
        // e2fsck 1.47.0 fails on the fast commits of today's Linux, even on stale ones, and does
        // not finish with an orphan file that Linux has used while it preens.
        let traits = self.traits();
        if side == Side::Linux && traits.has_fast_commits || traits.uses_orphan_file {
            return;
        }
        // Preening replays the journal and clears the orphans, and checks nothing more.
        let replay = self.run("e2fsck -p").assert_success();
        let is_routine = |line: &str| {
            ["recovering journal", "orphaned inode", ": clean, "].iter().any(|it| line.contains(it))
        };
        assert!(replay.stdout.lines().chain(replay.stderr.lines()).all(is_routine), "{replay:#?}");
        self.assert_undamaged();
        if rng.u32(..4) == 0 {
            diary.push("e2fsck -p".to_owned());
        } else {
            fs::write(self.path(), remains).unwrap();
        }
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let kept = self.scratch.path().with_extension("img");
            if fs::rename(self.path(), &kept).is_ok() {
                eprintln!("the image is kept as {}", kept.display());
            }
        }
    }
}

/// Returns them with a size in KiB. Half of the sizes are soon full.
fn choose_options(rng: &mut Rng) -> (String, usize) {
    let kind = rng.choice(["ext2", "ext3", "ext4", "ext4", "ext4", "ext4"]).unwrap();
    let block_kib = rng.choice([1, 1, 2, 4, 4]).unwrap();
    let inode_bytes = rng.choice([128, 256, 256, 256, 512, 1024]).unwrap();
    let (inodes, spare_kib) =
        rng.choice([(128, 1500), (600, 2500), (1000, 20_000), (1000, 20_000)]).unwrap();
    let mut options = format!("-t {kind} -b {} -I {inode_bytes} -N {inodes}", block_kib << 10);
    let candidates = ANY_FEATURES.iter().chain(EXT4_FEATURES.iter().filter(|_| kind == "ext4"));
    for features in candidates.filter(|_| rng.u32(..5) == 0).collect::<Vec<_>>() {
        options += &format!(" -O {features}");
    }
    if rng.bool() {
        options += " -g 1024";
    }
    options += &format!(" -E nodiscard,lazy_itable_init={}", rng.u32(..2));
    // The hashes decide how many blocks a directory takes, and so which call finds the volume full.
    let id = format!("6b65656c-6673-4000-8000-{:012x}", rng.get_seed() >> 16);
    options += &format!(",hash_seed={id} -U {id}");
    // A journal has 1024 blocks at least, and half of the volume at most.
    (options, (1024 * block_kib + spare_kib).max(if kind == "ext2" { 0 } else { 2300 * block_kib }))
}
