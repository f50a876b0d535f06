//! Listing a directory.

use std::io;
use std::path::Path;
use std::sync::Arc;

use crate::driver::Control;
use crate::{DirEntry, File};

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
        self.batch.pop().map(|entry| Ok(entry.within(self.path.clone())))
    }
}
