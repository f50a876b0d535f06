//! A folder to run commands in, a tree that reaches every structure of ext, and its comparison.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use keelfs_tests::{Outcome, Scratch, assert_clean, keelfs, run, tool};
use nix::unistd::{Whence, lseek};
use sha2::{Digest, Sha256};
use tar::{Builder, EntryType, Header};

const GRAIN_BYTES: usize = 4096;

/// Commands run here. Their words are split at spaces, and most work on the file `image`.
#[derive(Default)]
pub struct Folder(Scratch);

/// For mke2fs, where a test needs the same checksums and hashes each time.
pub const FIXED_IDS: &str =
    "-U 6b65656c-6673-4000-8000-000000000001 -E hash_seed=6b65656c-6673-4000-8000-000000000002";

impl Folder {
    /// With [`make_tree`] at `tree`.
    pub fn with_tree() -> Self {
        let folder = Self::default();
        make_tree(&folder.join("tree"));
        folder
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    pub fn image(&self) -> PathBuf {
        self.join("image")
    }

    pub fn command(&self, words: &str) -> Command {
        let mut command = keelfs();
        command.current_dir(self.0.path()).args(words.split_whitespace());
        command
    }

    pub fn keelfs(&self, words: &str) -> Outcome {
        run(&mut self.command(words))
    }

    /// Runs lines in keelfs's shell, up to the first that fails.
    pub fn shell(&self, script: &str) -> Outcome {
        fs::write(self.join("script"), script).unwrap();
        run(self.command("shell image").stdin(File::open(self.join("script")).unwrap()))
    }

    /// Runs a script in the host's `sh`, and returns what it prints.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        run(tool("sh").args(["-ec", script]).current_dir(self.0.path())).assert_success().stdout
    }

    #[track_caller]
    pub fn mke2fs(&self, size: &str, options: &str) {
        self.sh(&format!("rm -f image; mke2fs -q -F {options} image {size}"));
    }

    /// Has e2fsck give each large directory a hash tree, which `mke2fs -d` does not.
    pub fn index_directories(&self) {
        self.sh("e2fsck -fyD image || test $? = 1");
    }

    pub fn names(&self) -> String {
        self.sh("ls -A").replace('\n', " ")
    }

    /// Both e2fsck and `keelfs check` find nothing, and they count the same.
    #[track_caller]
    pub fn assert_clean(&self) {
        assert_clean(&self.image());
        let theirs = self.sh("e2fsck -fn image | tail -1");
        let counts = theirs.split(' ').filter_map(|word| Some(word.split_once('/')?.0));
        let [inodes, blocks] = counts.collect::<Vec<_>>()[..] else { panic!("{theirs}") };
        let ours = self.keelfs("check image").assert_success().stdout;
        assert_eq!(ours, format!("image: clean, {inodes} inodes and {blocks} blocks in use\n"));
    }

    /// keelfs reads the image as `expected`.
    #[track_caller]
    pub fn assert_reads_as(&self, expected: &str) {
        self.keelfs("run image get / copy").assert_success();
        assert_same_contents(&self.join(expected), &self.join("copy"));
        fs::remove_dir_all(self.join("copy")).unwrap();
    }

    /// One line of `dumpe2fs -h`.
    pub fn superblock(&self, field: &str) -> String {
        let all = self.sh("dumpe2fs -h image");
        let value = all.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_default().trim().to_owned()
    }
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// With 1 KiB blocks, `islands` needs an extent tree of depth 2, or triple indirect blocks. The
/// files in `small` are at the edges of what an inode holds inline.
fn make_tree(top: &Path) {
    let files = top.join("files");
    for directory in ["many", "small/a/b", "small/empty", "small/seven"] {
        fs::create_dir_all(files.join(directory)).unwrap();
    }
    for number in 0..300 {
        let name = format!("many/{number}-é{}", "ÿ語".repeat(number % 11));
        fs::write(files.join(name), noise(number as u64, number * 7)).unwrap();
    }
    for len in [0, 1, 59, 60, 61, 120, 1023, 1025, 4097] {
        fs::write(files.join(format!("small/{len}")), noise(1, len)).unwrap();
    }
    (0..7).for_each(|name| fs::write(files.join(format!("small/seven/{name}")), "7").unwrap());
    fs::write(files.join("large"), noise(2, 700_001)).unwrap();
    fs::hard_link(files.join("large"), files.join("small/a/link")).unwrap();
    for len in [59, 60, 100, 900] {
        symlink("x".repeat(len), files.join(format!("symlink-{len}"))).unwrap();
    }
    let islands = File::create(top.join("islands")).unwrap();
    for offset in (0..400).map(|number| number << 13).chain([70 << 20]) {
        islands.write_all_at(&noise(offset, GRAIN_BYTES), offset).unwrap();
    }
}

/// Covers the bytes of a file, whether its zeros are holes or not.
pub fn digest(path: &Path) -> String {
    let (file, mut hash) = (File::open(path).unwrap(), Sha256::new());
    let mut offset = 0;
    while let Ok(data) = lseek(&file, offset, Whence::SeekData) {
        let (start, mut grain) = (data - data % GRAIN_BYTES as i64, [0; GRAIN_BYTES]);
        file.read_at(&mut grain, start as u64).unwrap();
        if grain != [0; GRAIN_BYTES] {
            hash.update(start.to_le_bytes());
            hash.update(grain);
        }
        offset = start + GRAIN_BYTES as i64;
    }
    format!("{} bytes {:02x?}", file.metadata().unwrap().len(), hash.finalize())
}

fn contents(top: &Path) -> BTreeMap<PathBuf, String> {
    let (mut lines, mut folders) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let found = path.symlink_metadata().unwrap();
            let line = match () {
                () if path.ends_with("lost+found") => continue,
                () if found.is_file() => digest(&path),
                () if found.is_symlink() => format!("{:?}", fs::read_link(&path).unwrap()),
                () => format!("type {:o}", found.mode() >> 12),
            };
            folders.extend(found.is_dir().then(|| path.clone()));
            lines.insert(path.strip_prefix(top).unwrap().to_owned(), line);
        }
    }
    lines
}

/// Names, types and bytes, which every layout and every tool keeps.
#[track_caller]
pub fn assert_same_contents(expected: &Path, found: &Path) {
    let (expected, found) = (contents(expected), contents(found));
    for name in expected.keys().chain(found.keys()) {
        assert_eq!(expected.get(name), found.get(name), "{name:?}");
    }
}

/// Writes an archive of empty files or directories.
pub fn write_tar(path: &Path, kind: EntryType, names: impl Iterator<Item = String>) {
    let mut archive = Builder::new(std::io::BufWriter::new(File::create(path).unwrap()));
    for name in names {
        let mut header = Header::new_gnu();
        header.set_entry_type(kind);
        header.set_mode(0o755);
        header.set_size(0);
        header.set_uid(0);
        header.set_gid(0);
        archive.append_data(&mut header, name, &[][..]).unwrap();
    }
    archive.finish().unwrap();
}
