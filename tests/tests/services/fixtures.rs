//! Images, trees and processes that these tests share.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

pub use keelfs_tests::judges::LoopDevice;
pub use keelfs_tests::suite::servers_of;
use keelfs_tests::{Outcome, Scratch, assert_clean, keelfs, run, tool};
use nix::unistd::Pid;

pub const SERVICES: [&str; 3] = ["disk-driver", "block-server", "fs-server"];

pub fn fresh_image() -> (Scratch, PathBuf) {
    let scratch = Scratch::new();
    let image = scratch.mke2fs("image", "64M", "-t ext4");
    (scratch, image)
}

/// `keelfs run OPTIONS IMAGE WORDS`.
pub fn run_on(image: impl AsRef<Path>, options: &[&str], words: &[&str]) -> Outcome {
    run(keelfs().arg("run").args(options).arg(image.as_ref()).args(words))
}

pub fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Makes the folder `tree`, with about 20 KiB for each file.
pub fn make_tree(scratch: &Scratch, files: u64) -> PathBuf {
    let tree = scratch.join("tree");
    for number in 0..files {
        let folder = tree.join(format!("{}/{}", number % 3, number % 7));
        fs::create_dir_all(&folder).unwrap();
        let len = if number % 50 == 0 { 700_000 } else { number as usize * 97 % 12_000 };
        fs::write(folder.join(format!("file-{number}")), noise(number, len)).unwrap();
    }
    tree
}

pub fn read_tree(root: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let (mut files, mut folders) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else {
                files.insert(path.strip_prefix(root).unwrap().into(), fs::read(&path).unwrap());
            }
        }
    }
    files
}

/// Asserts that e2fsck has no complaint, and that debugfs finds a copy of `tree` at `/tree`.
#[track_caller]
pub fn assert_holds(image: &Path, tree: &Path) {
    assert_clean(image);
    let copy = Scratch::new();
    let request = format!("rdump /tree {}", text(copy.path()));
    run(tool("debugfs").args(["-R", &request]).arg(image)).assert_success();
    assert!(read_tree(&copy.join("tree")) == read_tree(tree), "the trees differ");
}

/// A process that runs beside the test. Dropping it kills it.
pub struct Background {
    pub child: Child,
    stderr: tempfile::NamedTempFile,
}

impl Background {
    pub fn start(command: &mut Command) -> Self {
        let stderr = tempfile::NamedTempFile::new().unwrap();
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(stderr.reopen().unwrap());
        Self { child: command.spawn().unwrap(), stderr }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn stderr(&self) -> String {
        fs::read_to_string(&self.stderr).unwrap()
    }

    /// Waits until it has printed this.
    #[track_caller]
    pub fn expect(&mut self, output: &str) {
        let mut found = vec![0; output.len()];
        let read = std::io::Read::read_exact(self.child.stdout.as_mut().unwrap(), &mut found);
        assert!(read.is_ok() && found == output.as_bytes(), "{found:?}: {}", self.stderr());
    }

    pub fn finish(mut self) -> Outcome {
        keelfs_tests::suite::wait_until("the process ends", || !self.is_running());
        let stdout = std::io::read_to_string(self.child.stdout.take().unwrap()).unwrap();
        let code = self.child.wait().unwrap().code();
        Outcome { command: "in the background".into(), code, stdout, stderr: self.stderr() }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Runs `keelfs run IMAGE put TREE /tree`, and sends SIGKILL to `victims` in turn from its
/// first moment to its last, or until there have been `most` kills.
pub fn put_under_fire(image: &Path, tree: &Path, victims: &[&str], most: usize) -> Outcome {
    let mut command = keelfs();
    command.args(["run", "--cache", "2M"]).arg(image).arg("put").arg(tree).arg("/tree");
    let mut put = Background::start(&mut command);
    for (round, victim) in victims.iter().cycle().take(most).enumerate() {
        let mut pid = None;
        while pid.is_none() && put.is_running() {
            pid = servers_of(put.pid()).remove(*victim);
        }
        let Some(pid) = pid else { break };
        let _ = nix::sys::signal::kill(pid, nix::sys::signal::SIGKILL);
        std::thread::sleep(std::time::Duration::from_millis(round as u64 % 8));
    }
    put.finish()
}
