//! libfs, as a program uses it, against real servers.
#![allow(clippy::unwrap_used)]

mod devices;
mod files;
mod names;
mod pipes;
mod sessions;

use std::fmt::Debug;
use std::io;
use std::path::PathBuf;

use keelfs_tests::{Scratch, Suite, assert_clean};
use libfs::Session;

/// Services on a fresh ext4 image, and a session with host paths.
struct Fixture {
    fs: Session,
    suite: Suite,
    image: PathBuf,
    scratch: Scratch,
}

impl Fixture {
    fn new() -> Self {
        Self::with_layout("-t ext4 -b 4096")
    }

    fn with_layout(options: &str) -> Self {
        let scratch = Scratch::new();
        let image = scratch.mke2fs("disk.img", "32M", options);
        let suite = Suite::serve(&image, &[]);
        let fs = Session::options().host_paths(true).attach(&suite.socket).unwrap();
        Self { fs, suite, image, scratch }
    }

    fn another_client(&self) -> Session {
        Session::attach(&self.suite.socket).unwrap()
    }

    /// A new directory in the image and one on the host, which must behave alike.
    fn both_sides(&self) -> [PathBuf; 2] {
        let sides = ["/side".into(), format!("host:{}/side", self.scratch.path().display()).into()];
        sides.iter().for_each(|side| self.fs.create_dir(side).unwrap());
        sides
    }

    /// How many requests fs-server has answered.
    fn requests(&self) -> u64 {
        let statistics = self.fs.read_to_string("/dev/stats").unwrap();
        statistics.lines().find_map(|line| line.strip_prefix("requests ")).unwrap().parse().unwrap()
    }

    fn finish(self) {
        self.fs.close().unwrap();
        self.suite.stop();
        assert_clean(&self.image);
    }
}

#[track_caller]
fn assert_errno<T: Debug>(result: io::Result<T>, expected: i32) {
    let error = result.unwrap_err();
    assert_eq!(libfs::errno(&error), Some(expected), "{error}");
}

fn names(fs: &Session, directory: impl AsRef<std::path::Path>) -> Vec<String> {
    let entries = fs.read_dir(directory).unwrap();
    let mut names: Vec<_> =
        entries.map(|entry| entry.unwrap().file_name().display().to_string()).collect();
    names.sort();
    names
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}
