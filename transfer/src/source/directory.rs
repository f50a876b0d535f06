//! A directory of the host as a source.

use std::path::{Path, PathBuf};

use crate::entry::{self, Reader};
use crate::host::HostReader;
use crate::job::{Job, Result};
use crate::origin::{Origin, Scene};

pub struct Directory(PathBuf);

impl Directory {
    pub fn new(path: &Path) -> Self {
        // The dot follows a symlink to the directory.
        Self(if path.is_symlink() { path.join(".") } else { path.into() })
    }
}

impl Origin for Directory {
    fn reader<'a>(&'a mut self, job: &'a Job<'a>, scene: &Scene) -> Result<Box<dyn Reader + 'a>> {
        let mut reader = HostReader::new(job, &self.0, b"");
        reader.excluded = scene.excluded.clone();
        Ok(Box::new(reader))
    }

    fn total_bytes(&mut self, job: &Job, scene: &Scene) -> Option<u64> {
        entry::total_bytes(&mut *self.reader(job, scene).ok()?)
    }
}
