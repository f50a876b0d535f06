//! A folder with images in it, in which the tests run the product and its judges.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use keelfs_tests::suite::keelfs_path;
use keelfs_tests::{Outcome, Scratch, keelfs, run, tool};
use sha2::{Digest, Sha256};

/// Where the ext4 root of [`Folder::with_card`] starts. FAT lies before it, from 1 MiB on.
pub const ROOT_OFFSET: u64 = 5 << 20;

pub struct Folder(pub Scratch);

impl Folder {
    /// With a `disk` that mke2fs has made, which holds /old.
    pub fn with_ext(size: &str, options: &str) -> Self {
        let folder = Self(Scratch::new());
        folder.0.mke2fs("disk", size, &format!("{options} -E root_owner=0:0"));
        folder.shell("", "echo old > /old").assert_success();
        folder
    }

    /// With a `disk` whose root holds /old, and mounts a FAT with another `old` at /boot.
    pub fn with_card(root_size: &str) -> Self {
        let folder = Self(Scratch::new());
        let spec = format!(
            "table = 'mbr'\nfrom = ['tree']\nwrite-fstab = true\n\
             [[partition]]\nformat = 'fat12'\noffset = '1M'\nsize = '4M'\nmount = '/boot'\n\
             [[partition]]\nformat = 'ext4'\nsize = '{root_size}'\nmount = '/'\n"
        );
        fs::write(folder.join("disk.toml"), spec).unwrap();
        folder.sh("mkdir -p tree/boot tree/etc; echo old | tee tree/old > tree/boot/old
            keelfs build disk.toml --output disk; rm -r tree disk.toml");
        folder
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.join(name)
    }

    /// `words` are split at white space.
    pub fn command(&self, words: &str) -> Command {
        let mut command = keelfs();
        command.current_dir(self.0.path()).args(words.split_whitespace());
        command
    }

    pub fn keelfs(&self, words: &str) -> Outcome {
        run(&mut self.command(words))
    }

    /// A script on `disk`, which stops at its first failure.
    pub fn shell(&self, options: &str, script: &str) -> Outcome {
        run(self.command(&format!("shell disk {options} -c")).arg(format!("set -e\n{script}")))
    }

    /// A script of the host, in which `keelfs` is the product. It must succeed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let script = format!("keelfs() {{ \"$KEELFS\" \"$@\"; }}\n{script}");
        let mut sh = tool("sh");
        sh.env("KEELFS", keelfs_path()).env_remove("SOURCE_DATE_EPOCH").current_dir(self.0.path());
        run(sh.args(["-ec", &script])).assert_success().stdout
    }

    /// Each name in the folder, with the hash of its contents.
    pub fn hashes(&self) -> Vec<(String, String)> {
        let hash = |entry: fs::DirEntry| {
            let digest = Sha256::digest(fs::read(entry.path()).unwrap_or_default());
            (entry.file_name().into_string().unwrap(), format!("{:02x?}", &digest[..8]))
        };
        let mut all: Vec<_> = fs::read_dir(self.0.path()).unwrap().flatten().map(hash).collect();
        all.sort();
        all
    }

    /// A file as debugfs reads it. `image` may end with `?offset=N`.
    pub fn cat(&self, image: &str, path: &str) -> String {
        run(tool("debugfs").args(["-R", &format!("cat {path}")]).arg(self.join(image))).stdout
    }

    pub fn write_noise(&self, name: &str, len: usize) {
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
        fs::write(self.join(name), bytes).unwrap();
    }
}
