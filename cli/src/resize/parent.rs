//! The parent's side of a resize: what the confined child is told, and what is done for it.
//!
//! The child cannot reach a folder. So the parent makes the new file of a rebuild, and puts it in
//! the old one's place.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::time::SystemTime;

use keelfs_base::{Errno, Result, Timestamp, about};
use keelfs_image::{Image, Replacement};
use keelfs_sandbox::Sandbox;
use keelfs_sandbox::job::Handler;
use transfer::internal::Job;

use super::NewSize;
use super::work::{Done, Goal, Request, ResizeJob};
use crate::Free;
use crate::staging::Staging;

pub struct Resizing<'a> {
    pub image: &'a Image,
    pub name: &'a Path,
    pub size: NewSize,
    pub is_forced: bool,
    /// `SOURCE_DATE_EPOCH`.
    pub epoch: Option<i64>,
    /// If `image` is on its layer.
    pub staging: Option<&'a Staging>,
}

impl Resizing<'_> {
    /// `None` if the resize can be done, once the servers have recovered the volume. A rebuild on
    /// a layer also gives the new disk.
    pub fn run(self, sandbox: &Sandbox, job: &Job) -> Result<Option<(Done, Option<File>)>> {
        let Self { image, size, is_forced, epoch, .. } = self;
        let is_device = image.host_file().is_some_and(|it| it.file_type().is_block_device());
        let work = ResizeJob {
            disk: image.whole(),
            volume_offset: image.volume_offset(),
            is_device: is_device && self.staging.is_none(),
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
        let mut host = Host { resizing: self, job, new: None, rebuilt: None, remarks: Vec::new() };
        let outcome = sandbox.run(&work, vec![image.descriptor()?], &mut host);
        host.remarks.iter().for_each(|remark| job.tell(remark));
        Ok(outcome?.map(|done| (done, host.rebuilt)))
    }
}

/// The file of a rebuild.
enum NewFile {
    Beside(Replacement),
    Temporary(File),
}

struct Host<'a, 'm> {
    resizing: Resizing<'a>,
    job: &'a Job<'m>,
    new: Option<NewFile>,
    rebuilt: Option<File>,
    /// About the new file. They follow what the child has to say of the volume.
    remarks: Vec<String>,
}

impl Handler<ResizeJob> for Host<'_, '_> {
    fn progress(&mut self, bytes: u64) -> Result<()> {
        self.job.count_bytes(bytes)
    }

    fn estimate(&mut self, total_bytes: u64) {
        self.job.estimate(|| Some(total_bytes));
    }

    fn warn(&mut self, line: &str) {
        self.job.tell(line);
    }

    fn answer(&mut self, request: Request) -> Result<Vec<OwnedFd>> {
        let Resizing { image, name, staging, .. } = self.resizing;
        let old = image.raw_file().ok_or(Errno::EPROTO);
        match (request, self.new.take()) {
            (Request::NewFile, _) => {
                let file = match self.new.insert(match staging {
                    Some(staging) => NewFile::Temporary(staging.new_file()?),
                    None => NewFile::Beside(Replacement::of_locked(name, old?)?),
                }) {
                    NewFile::Beside(new) => new.file(),
                    NewFile::Temporary(new) => new,
                };
                return Ok(vec![file.try_clone()?.into()]);
            }
            (Request::Replace, Some(NewFile::Temporary(new))) => self.rebuilt = Some(new),
            (Request::Replace, Some(NewFile::Beside(mut new))) => {
                let links = old?.metadata()?.nlink();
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
