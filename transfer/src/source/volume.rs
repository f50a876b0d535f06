//! The files of another disk image as a source.

use keelfs_base::Stat;
use keelfs_client::queue::{Answer, At, Base, Operation, Queue};
use libfs::Session;

use crate::entry::{self, Entry, Reader};
use crate::image::ImageReader;
use crate::job::{Job, Result};
use crate::source_kind::{SourceContext, SourceKind, visit_all};

pub struct Volume {
    name: Vec<u8>,
    queue: Queue,
    root: Stat,
    /// Keeps the services running, if it started them.
    _session: Session,
}

impl Volume {
    pub fn new(session: &Session, name: &[u8]) -> Result<Self> {
        let mut queue = Queue::new(session)?;
        let root =
            queue.call(Operation::Stat { at: At::itself(Base::Root) }).and_then(Answer::stat)?;
        Ok(Self { name: name.to_vec(), queue, root, _session: session.clone() })
    }

    fn open<'a>(&'a mut self, job: &'a Job<'a>) -> ImageReader<'a> {
        ImageReader::new(job, &mut self.queue, &self.name, self.root, b"")
    }
}

impl SourceKind for Volume {
    fn reader<'a>(
        &'a mut self,
        job: &'a Job<'a>,
        _: &SourceContext,
    ) -> Result<Box<dyn Reader + 'a>> {
        Ok(Box::new(self.open(job)))
    }

    fn scan(&mut self, job: &Job, _: &SourceContext, visit: &mut dyn FnMut(Entry)) -> Result<()> {
        visit_all(job, &mut self.open(job).without_data(), visit)
    }

    fn is_sorted(&self) -> bool {
        true
    }

    fn is_image(&self) -> bool {
        true
    }

    fn total_bytes(&mut self, job: &Job, _: &SourceContext) -> Option<u64> {
        entry::total_bytes(&mut self.open(job).without_data())
    }
}
