//! Listing a directory.

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::driver::Control;
use crate::{File, FileType};

/// One name in a directory.
#[derive(Clone, Debug)]
pub struct DirEntry {
    directory: Option<Arc<Path>>,
    name: OsString,
    file_type: FileType,
    ino: u64,
}

impl DirEntry {
    pub(crate) fn new(name: OsString, file_type: FileType, ino: u64) -> Self {
        Self { directory: None, name, file_type, ino }
    }

    /// The name alone.
    pub fn file_name(&self) -> &OsStr {
        &self.name
    }

    /// The path that was listed, joined with the name.
    pub fn path(&self) -> PathBuf {
        self.directory.as_deref().unwrap_or(Path::new("")).join(&self.name)
    }

    /// The kind of file. A symbolic link is not followed.
    pub fn file_type(&self) -> FileType {
        self.file_type
    }

    /// The inode number.
    pub fn ino(&self) -> u64 {
        self.ino
    }
}

/// The entries of a directory, in no particular order and without `.` and `..`.
///
/// A name that stays in the directory is seen exactly once, whatever else changes. An error
/// ends the listing.
#[derive(Debug)]
pub struct ReadDir {
    /// `None` after the end or an error.
    directory: Option<File>,
    path: Arc<Path>,
    /// The next entry is last.
    batch: Vec<DirEntry>,
}

impl ReadDir {
    pub(crate) fn new(directory: File, path: &Path) -> Self {
        Self { directory: Some(directory), path: path.into(), batch: Vec::new() }
    }
}

impl Iterator for ReadDir {
    type Item = io::Result<DirEntry>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.batch.is_empty() {
            let directory = self.directory.take()?;
            if let Err(error) = directory.ask(Control::ReadDir(&mut self.batch)) {
                self.batch.clear();
                return Some(Err(error));
            }
            self.batch.reverse();
            self.directory = (!self.batch.is_empty()).then_some(directory);
        }
        self.batch.pop().map(|entry| Ok(DirEntry { directory: Some(self.path.clone()), ..entry }))
    }
}
