//! What every kind of source can do. A new kind is one file that implements [`SourceKind`], and a
//! line in [`Source`](crate::Source) that spells it.

use std::path::PathBuf;

use keelfs_client::HostFiles;

use crate::entry::{Entry, Reader};
use crate::job::{ErrorPolicy, Job, Result};

/// What a source must know about the work that it is part of.
pub struct SourceContext {
    /// The files that are the image itself.
    pub excluded: HostFiles,
    /// Where bytes may be kept for a second reading.
    pub spool_folder: PathBuf,
    /// The source may be asked for everything again, after it has been copied in part.
    pub may_start_over: bool,
    /// The image is not new.
    pub has_files_to_lose: bool,
    /// An archive is one layer of a container image.
    pub is_layer: bool,
}

impl Default for SourceContext {
    fn default() -> Self {
        Self {
            excluded: HostFiles::default(),
            spool_folder: std::env::temp_dir(),
            may_start_over: false,
            has_files_to_lose: false,
            is_layer: false,
        }
    }
}

pub trait SourceKind {
    /// The entries from the start.
    fn reader<'a>(
        &'a mut self,
        job: &'a Job<'a>,
        context: &SourceContext,
    ) -> Result<Box<dyn Reader + 'a>>;

    /// Does what has to be done once before [`Self::reader`] or [`Self::scan`].
    fn prepare(&mut self, _job: &Job, _scene: &SourceContext) -> Result<()> {
        Ok(())
    }

    /// Shows `visit` every entry without copying it, and leaves the source ready to be read
    /// again. Entries that cannot be read are left for the copy to report.
    fn scan(
        &mut self,
        job: &Job,
        context: &SourceContext,
        visit: &mut dyn FnMut(Entry),
    ) -> Result<()> {
        visit_all(job, &mut *self.reader(job, context)?, visit)
    }

    /// The bytes of data in it, if that is cheap to find.
    fn total_bytes(&mut self, _job: &Job, _scene: &SourceContext) -> Option<u64> {
        None
    }

    /// Whether its entries come as a walk meets them that takes each directory in sorted order.
    fn is_sorted(&self) -> bool {
        false
    }

    /// Whether it is a disk image.
    fn is_image(&self) -> bool {
        false
    }

    /// Says whether it is a kind of source that has platforms.
    fn choose_platform(&mut self, _platform: &str) -> bool {
        false
    }
}

pub fn visit_all(job: &Job, reader: &mut dyn Reader, visit: &mut dyn FnMut(Entry)) -> Result<()> {
    job.with_policy(ErrorPolicy::Ignore, || {
        while let Some(entry) = reader.next()? {
            job.count_bytes(entry.body.data_bytes())?;
            job.count_entry()?;
            visit(entry);
        }
        Ok(())
    })
}
