//! A directory of the host as a source.

use std::path::{Path, PathBuf};

use crate::entry::{self, Reader};
use crate::host::HostReader;
use crate::job::{Job, Result};
use crate::source_kind::{SourceContext, SourceKind};

pub struct Directory(PathBuf);

impl Directory {
    pub fn new(path: &Path) -> Self {
        // The dot follows a symlink to the directory.
        Self(if path.is_symlink() { path.join(".") } else { path.into() })
    }
}

impl SourceKind for Directory {
    fn reader<'a>(
        &'a mut self,
        job: &'a Job<'a>,
        context: &SourceContext,
    ) -> Result<Box<dyn Reader + 'a>> {
        let mut reader = HostReader::new(job, &self.0, b"");
        reader.excluded = context.excluded.clone();
        Ok(Box::new(reader))
    }

    fn is_sorted(&self) -> bool {
        true
    }

    fn total_bytes(&mut self, job: &Job, context: &SourceContext) -> Option<u64> {
        entry::total_bytes(&mut *self.reader(job, context).ok()?)
    }
}
