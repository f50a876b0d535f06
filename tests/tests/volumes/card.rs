//! A disk with three ext partitions, made and judged by e2fsprogs.

use std::fs;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use keelfs_tests::{Outcome, Scratch, assert_clean, keelfs, run, tool};

pub const BOOT: usize = 1;
pub const ROOT: usize = 2;
pub const DATA: usize = 3;
pub const BOOT_UUID: &str = "0b0070b0-1111-2222-3333-444444444444";
pub const FSTAB: &str = "LABEL=root / ext4 defaults 0 1\nproc /proc proc defaults\n\
    PARTUUID=5eed0001-01 /boot ext4 defaults 0 2\nLABEL=data /srv/data ext4 noatime\n";
const MEBIBYTES: [Range<u32>; 3] = [1..17, 17..49, 49..65];

pub struct Card {
    pub scratch: Scratch,
    pub disk: PathBuf,
}

impl Card {
    pub fn new(fstab: impl AsRef<[u8]>) -> Self {
        let scratch = Scratch::new();
        for folder in ["root/etc", "root/boot", "root/srv/data"] {
            fs::create_dir_all(scratch.join(folder)).unwrap();
        }
        fs::write(scratch.join("root/etc/fstab"), fstab).unwrap();
        let card = Self { disk: scratch.join("disk"), scratch };
        let file = fs::File::create(&card.disk).unwrap();
        file.set_len(66 << 20).unwrap();
        let entries = MEBIBYTES.map(|it| [0, 0x83, it.start * 2048, it.len() as u32 * 2048]);
        let entries = Vec::from_iter(entries.as_flattened().iter().flat_map(|it| it.to_le_bytes()));
        file.write_all_at(&0x5eed_0001_u32.to_le_bytes(), 440).unwrap();
        file.write_all_at(&entries, 446).unwrap();
        file.write_all_at(&[0x55, 0xaa], 510).unwrap();
        card.format(BOOT, &format!("-t ext2 -L boot -U {BOOT_UUID}"));
        card.format(ROOT, &format!("-t ext4 -L root -d {}", card.scratch.join("root").display()));
        card.format(DATA, "-t ext4 -L data");
        card
    }

    pub fn format(&self, number: usize, options: &str) {
        let Range { start, end } = MEBIBYTES[number - 1];
        let options = format!("{options} -E root_owner=0:0,offset={}", start << 20);
        self.scratch.mke2fs("disk", &format!("{}M", end - start), &options);
    }

    pub fn shell(&self, options: &str, script: &str) -> Outcome {
        self.shell_on(&self.disk, options, script)
    }

    /// The script stops at its first failure.
    pub fn shell_on(&self, image: &Path, options: &str, script: &str) -> Outcome {
        let mut command = keelfs();
        command
            .current_dir(self.scratch.path())
            .arg("shell")
            .arg(image)
            .args(options.split_whitespace());
        run(command.arg("-c").arg(format!("set -e\n{script}")))
    }

    /// A copy of a partition.
    pub fn extract(&self, number: usize) -> PathBuf {
        let Range { start, end } = MEBIBYTES[number - 1];
        let mut bytes = vec![0; ((end - start) << 20) as usize];
        fs::File::open(&self.disk)
            .unwrap()
            .read_exact_at(&mut bytes, (start << 20).into())
            .unwrap();
        let copy = self.scratch.join(format!("partition{number}"));
        fs::write(&copy, bytes).unwrap();
        copy
    }

    /// What e2fsprogs call a partition.
    pub fn device(&self, number: usize) -> PathBuf {
        format!("{}?offset={}", self.disk.display(), MEBIBYTES[number - 1].start << 20).into()
    }

    pub fn debugfs(&self, number: usize, command: &str) -> String {
        run(tool("debugfs").args(["-R", command]).arg(self.device(number))).assert_success().stdout
    }

    /// The names in a directory of one partition, sorted.
    pub fn names(&self, number: usize, directory: &str) -> String {
        let listing = self.debugfs(number, &format!("ls -p {directory}"));
        let mut names = Vec::from_iter(listing.lines().filter_map(|line| line.split('/').nth(5)));
        names.retain(|name| !matches!(*name, "" | "." | ".." | "lost+found"));
        names.sort();
        names.join(" ")
    }

    #[track_caller]
    pub fn assert_clean(&self, numbers: &[usize]) {
        for number in numbers.iter().copied() {
            assert_clean(&self.device(number));
            let superblock = self.debugfs(number, "stats -h");
            let state = superblock.lines().find_map(|it| it.strip_prefix("Filesystem state:"));
            assert_eq!(state.map(str::trim), Some("clean"), "partition {number}");
            assert!(!superblock.contains("needs_recovery"), "partition {number}");
        }
    }

    /// A folder of the host with files below both mount points, and beside them.
    pub fn make_tree(&self, files: u64) -> PathBuf {
        let tree = self.scratch.join("tree");
        for (index, folder) in ["boot/sub", "etc", "srv/data", "usr/boot"].iter().enumerate() {
            fs::create_dir_all(tree.join(folder)).unwrap();
            for file in 0..files {
                let mut random = fastrand::Rng::with_seed(index as u64 * files + file);
                let mut bytes = vec![0; if file == 0 { 3 << 20 } else { random.usize(..9000) }];
                random.fill(&mut bytes);
                fs::write(tree.join(folder).join(file.to_string()), bytes).unwrap();
            }
        }
        tree
    }

    /// Each partition has its part of that tree, as debugfs reads it, and the root has no other.
    #[track_caller]
    pub fn assert_holds_tree(&self) {
        self.assert_clean(&[BOOT, ROOT, DATA]);
        assert_eq!([self.names(ROOT, "/boot"), self.names(ROOT, "/srv/data")], ["", ""]);
        let dump = self.scratch.join("dump");
        fs::create_dir(&dump).unwrap();
        for (number, place) in [(ROOT, ""), (BOOT, "boot"), (DATA, "srv/data")] {
            self.debugfs(number, &format!("rdump / {}", dump.join(place).display()));
        }
        self.assert_is_tree(&dump);
    }

    #[track_caller]
    pub fn assert_is_tree(&self, copy: &Path) {
        let mut diff = tool("diff");
        diff.args(["-r", "-x", "lost+found", "-x", "fstab"])
            .arg(self.scratch.join("tree"))
            .arg(copy);
        run(&mut diff).assert_success();
    }
}
