//! What a listing says about a name.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::{FileType, Metadata};

/// One name in a directory.
#[derive(Clone, Debug)]
pub struct DirEntry {
    directory: Option<Arc<Path>>,
    name: OsString,
    file_type: FileType,
    ino: u64,
    pub(crate) metadata: Option<Box<Metadata>>,
}

impl DirEntry {
    pub(crate) fn new(name: OsString, file_type: FileType, ino: u64) -> Self {
        Self { directory: None, name, file_type, ino, metadata: None }
    }

    pub(crate) fn within(self, directory: Arc<Path>) -> Self {
        Self { directory: Some(directory), ..self }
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
