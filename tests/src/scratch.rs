//! A temporary directory with images in it.

use std::path::{Path, PathBuf};

use crate::{run, tool};

pub struct Scratch(tempfile::TempDir);

impl Default for Scratch {
    fn default() -> Self {
        Self::new()
    }
}

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::Builder::new().prefix("keelfs-test-").tempdir().unwrap())
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path().join(name)
    }

    /// Makes an image with mke2fs. `options` is split at white space.
    pub fn mke2fs(&self, name: &str, size: &str, options: &str) -> PathBuf {
        let image = self.join(name);
        run(tool("mke2fs")
            .args(["-q", "-F"])
            .args(options.split_whitespace())
            .arg(&image)
            .arg(size))
        .assert_success();
        image
    }
}
