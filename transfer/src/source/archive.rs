//! A tar or cpio archive as a source, in a file or from a pipe.

use std::fs::File;

use crate::archive::read_archive;
use crate::entry::{Entry, Reader};
use crate::job::{Job, Named, Result};
use crate::source_kind::{SourceContext, SourceKind, visit_all};
use crate::stream::{Input, Packed, Spool, Stored};

pub struct Archive {
    name: Vec<u8>,
    stored: Stored,
    total_bytes: Option<u64>,
}

impl Archive {
    pub fn new(file: File, name: &[u8]) -> Result<Self> {
        Ok(Self { name: name.to_vec(), stored: Stored::new(file).named(name)?, total_bytes: None })
    }
}

impl SourceKind for Archive {
    fn reader<'a>(
        &'a mut self,
        job: &'a Job<'a>,
        context: &SourceContext,
    ) -> Result<Box<dyn Reader + 'a>> {
        let mut unverified = None;
        let input = match &mut self.stored {
            Stored::File(packed) => {
                unverified = Some(packed.clone());
                packed.open(job, None)
            }
            Stored::Pipe(pipe) => {
                pipe.saved = context
                    .may_start_over
                    .then(|| Spool::optional(&context.spool_folder))
                    .flatten();
                Input::of_stream(job, pipe).unpacked()
            }
        };
        let entries = read_archive(job, input.named(&self.name)?, &self.name, context.is_layer)?;
        let must_verify = context.has_files_to_lose;
        Ok(Box::new(ArchiveReader { job, name: &self.name, entries, must_verify, unverified }))
    }

    fn scan(
        &mut self,
        job: &Job,
        context: &SourceContext,
        visit: &mut dyn FnMut(Entry),
    ) -> Result<()> {
        let (mut spool, mut total_bytes) = (Spool::optional(&context.spool_folder), 0u64);
        let input =
            self.stored.packed(job, &self.name)?.open(job, spool.as_mut()).named(&self.name)?;
        visit_all(
            job,
            &mut *read_archive(job, input, &self.name, context.is_layer)?,
            &mut |entry| {
                total_bytes = total_bytes.saturating_add(entry.body.data_bytes());
                visit(entry);
            },
        )?;
        self.total_bytes = Some(total_bytes);
        Ok(())
    }

    fn total_bytes(&mut self, _: &Job, _: &SourceContext) -> Option<u64> {
        self.total_bytes
    }
}

/// A compressed stream has its checksum at its end. So an archive that replaces something is
/// decompressed a second time, at that moment, and one that only adds is not.
struct ArchiveReader<'a> {
    job: &'a Job<'a>,
    name: &'a [u8],
    entries: Box<dyn Reader + 'a>,
    must_verify: bool,
    unverified: Option<Packed>,
}

impl Reader for ArchiveReader<'_> {
    fn next(&mut self) -> Result<Option<Entry>> {
        self.entries.next()
    }

    fn read(&mut self, offset: u64, into: &mut [u8]) -> Result<bool> {
        self.entries.read(offset, into)
    }

    fn verify_ahead(&mut self) -> Result<()> {
        if !self.must_verify {
            return Ok(());
        }
        if let Some(mut packed) = self.unverified.take() {
            let mut input = packed.open(self.job, None).named(self.name)?;
            input.skip_up_to(u64::MAX).named(self.name)?;
        }
        // It may come from a pipe, or have a compressed part inside.
        self.entries.verify_ahead()
    }
}
