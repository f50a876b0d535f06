//! xv6 volumes on real servers, judged by a reader of their own.
#![allow(clippy::unwrap_used)]

mod damage;
mod files;
mod image;
mod mkfs;
mod recovery;

use std::fmt::Debug;
use std::io;
use std::path::PathBuf;

use image::{Image, Node, RISCV, Tree, X86};
use keelfs_tests::{Scratch, Suite};
use libfs::Session;

/// The block size of each variant.
const VARIANTS: [usize; 2] = [RISCV, X86];

/// Services on a copy of an image, and a session.
struct Served {
    fs: Session,
    suite: Suite,
    path: PathBuf,
    _scratch: Scratch,
}

impl Served {
    fn new(image: &Image, options: &[&str]) -> Self {
        let (scratch, path) = save(image);
        let suite = Suite::serve(&path, options);
        Self { fs: Session::attach(&suite.socket).unwrap(), suite, path, _scratch: scratch }
    }

    fn problems(&self) -> Vec<String> {
        keelfs_client::admin::check(&self.fs).unwrap().problems
    }

    fn free(&self) -> (u64, u64) {
        let volume = self.fs.volume("/").unwrap();
        (volume.free_blocks, volume.free_inodes)
    }

    /// Stops cleanly, and returns an image that both judges accept.
    #[track_caller]
    fn finish(self) -> Image {
        assert_eq!(self.problems(), [""; 0]);
        self.fs.close().unwrap();
        self.suite.stop();
        let image = Image::load(&self.path);
        image.inspect();
        image
    }

    /// Kills every process, and returns what is on the disk.
    fn crash(self) -> Image {
        self.suite.kill_all();
        Image::load(&self.path)
    }
}

fn save(image: &Image) -> (Scratch, PathBuf) {
    let scratch = Scratch::new();
    let path = scratch.join("fs.img");
    std::fs::write(&path, &image.bytes).unwrap();
    (scratch, path)
}

fn file_max_bytes(block_bytes: usize) -> usize {
    if block_bytes == RISCV { 274_432 } else { 71_680 }
}

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|index| (index % 251 + 1) as u8).collect()
}

fn file(contents: impl AsRef<[u8]>) -> Node {
    Node::File(contents.as_ref().to_vec())
}

/// Names the first difference, as the contents are too long to print.
#[track_caller]
fn assert_tree(found: &Tree, expected: impl IntoIterator<Item = (impl Into<String>, Node)>) {
    let expected: Tree = expected.into_iter().map(|(path, node)| (path.into(), node)).collect();
    assert_eq!(Vec::from_iter(found.keys()), Vec::from_iter(expected.keys()));
    assert_eq!(found.keys().find(|path| found[*path] != expected[*path]), None, "differs");
}

#[track_caller]
fn assert_refused<T: Debug>(result: io::Result<T>, errno: i32, cause: &str) {
    let error = result.unwrap_err();
    assert!(libfs::errno(&error) == Some(errno) && error.to_string().contains(cause), "{error:?}");
}
