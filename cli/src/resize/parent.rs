//! The parent's side of a resize: what the confined child is told, and what is done for it.
//!
//! The child cannot reach a folder. So the parent makes the new file of a rebuild, and puts it in
//! the old one's place.

use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::time::SystemTime;

use keelfs_base::{Errno, Result, Timestamp, about};
use keelfs_image::{Image, Replacement};
use keelfs_sandbox::Sandbox;
use keelfs_sandbox::job::Handler;
use transfer::internal::Job as Stage;

use super::work::{Goal, Request, ResizeJob};
use super::{NewSize, Resized};
use crate::Free;

pub struct Resizing<'a> {
    pub image: &'a Image,
    pub name: &'a Path,
    pub size: NewSize,
    pub is_forced: bool,
    /// `SOURCE_DATE_EPOCH`.
    pub epoch: Option<i64>,
}

impl Resizing<'_> {
    /// `None` if the resize can be done, once the servers have recovered the volume.
    pub fn run(self, sandbox: &Sandbox, stage: &Stage) -> Result<Option<Resized>> {
        let Self { image, name, size, is_forced, epoch } = self;
        let job = ResizeJob {
            disk: image.whole(),
            volume_offset: image.volume_offset(),
            file_bytes: image
                .raw_file()
                .map(|file| file.metadata())
                .transpose()?
                .map(|it| it.len()),
            is_device: image.host_file().is_some_and(|it| it.file_type().is_block_device()),
            goal: match size {
                NewSize::Bytes(bytes) => Goal::Bytes(bytes),
                NewSize::Plus(more) => Goal::Plus(more),
                NewSize::Max => Goal::Max,
                NewSize::Min(Free::Bytes(bytes)) => Goal::FreeBytes(bytes),
                NewSize::Min(Free::Percent(share)) => {
                    Goal::FreePercent(share.min(Free::PERCENT_MAX))
                }
            },
            is_forced,
            now: epoch.map_or_else(|| SystemTime::now().into(), Timestamp::from_seconds),
        };
        let mut host = Host { image, name, stage, replacement: None, remarks: Vec::new() };
        let outcome = sandbox.run(&job, vec![image.descriptor()?], &mut host);
        host.remarks.iter().for_each(|remark| stage.tell(remark));
        Ok(outcome?.map(|(old_bytes, bytes)| Resized { old_bytes, bytes }))
    }
}

struct Host<'a, 'm> {
    image: &'a Image,
    name: &'a Path,
    stage: &'a Stage<'m>,
    replacement: Option<Replacement>,
    /// About the new file. They follow what the child has to say of the volume.
    remarks: Vec<String>,
}

impl Handler<ResizeJob> for Host<'_, '_> {
    fn progress(&mut self, bytes: u64) -> Result<()> {
        self.stage.count_bytes(bytes)
    }

    fn estimate(&mut self, total_bytes: u64) {
        self.stage.estimate(|| Some(total_bytes));
    }

    fn warn(&mut self, line: &str) {
        self.stage.tell(line);
    }

    fn answer(&mut self, request: Request) -> Result<Vec<OwnedFd>> {
        let old = self.image.raw_file().ok_or(Errno::EPROTO)?;
        match (request, self.replacement.take()) {
            (Request::NewFile, _) => {
                let new = self.replacement.insert(Replacement::of_locked(self.name, old)?);
                return Ok(vec![new.file().try_clone()?.into()]);
            }
            (Request::Replace, Some(mut new)) => {
                let links = old.metadata()?.nlink();
                new.commit_durably().map_err(|it| about("cannot put the copy in its place", it))?;
                let apart =
                    "the image is a new file; its other hard links still lead to the old one";
                self.remarks.extend((links > 1).then(|| apart.to_owned()));
                self.remarks.extend(new.warning().map(|warning| format!("the image {warning}")));
            }
            (Request::Replace, None) => return Err(Errno::EPROTO.into()),
            (Request::DropNewFile, _) => {}
        }
        Ok(Vec::new())
    }
}
