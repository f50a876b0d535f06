//! Where a new volume goes, and what a failure leaves there.
//!
//! A whole file is built as a new file that gets its name when it is finished, so a failure
//! changes nothing. A device, an NBD export or a part of an image has to be written in place.

use std::fs::Metadata;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use keelfs_base::{Errno, Error, Result, about, printable};
use keelfs_fs_server::IDENTIFY_BYTES;
use keelfs_image::{Access, Disk, Image, Interruptible, ModeFrom, Part, Replacement};
use keelfs_sandbox::Sandbox;
use keelfs_supervisor::ServedFormats;
use transfer::internal::SourceContext;

use super::options::Mkfs;
use super::plan::Plan;
use super::promise::Promise;
use crate::process::streams::complain;

const WHOLE: Part = Part::Offset(0);

pub struct Target<'a> {
    name: &'a Path,
    access: Access,
    sandbox: Sandbox,
    /// What was there, locked against other users.
    old: Option<Arc<Image>>,
    /// What is being written. It stays open to the end: qemu-nbd exits when its client hangs up.
    new: Option<Arc<Image>>,
    old_bytes: Option<u64>,
    /// `None` for an NBD export too.
    old_metadata: Option<Metadata>,
    way: Way,
    /// The servers that fill it will flush it.
    is_to_be_filled: bool,
}

enum Way {
    Beside(Replacement),
    InPlace(Part),
}

fn open_image(name: &Path, access: Access, part: Part, sandbox: &Sandbox) -> Result<Arc<Image>> {
    let image = Image::open::<ServedFormats>(name, access, part, sandbox)?;
    image.report_to(|news| complain(news));
    Ok(Arc::new(image))
}

impl<'a> Target<'a> {
    /// Changes nothing that exists.
    pub fn open(args: &'a Mkfs<'_>) -> Result<Self> {
        let name = args.image.as_path();
        let named = |error: Error| about(printable(name), error);
        let exists = name.symlink_metadata().is_ok() || Image::is_remote(name);
        let part = args.part().unwrap_or(WHOLE);
        if exists && !args.overwrites && !name.is_dir() {
            let cause = "it exists already; --force overwrites it";
            return Err(named(Error::new(Errno::EEXIST, cause)));
        }
        let promise = Promise::of(name);
        let as_raw = args.part().is_none() && promise.is_none();
        let access =
            Access { allow_backing: args.sources.allow_backing, as_raw, ..Access::default() };
        let sandbox = crate::services::sandbox(args.program.as_deref());
        let old = (exists || args.part().is_some())
            .then(|| open_image(name, access, part, &sandbox))
            .transpose()?;
        let old_bytes = old.as_ref().map(|old| old.disk().map(|disk| disk.size())).transpose()?;
        let old_metadata = name.metadata().ok();
        let is_file = !exists || old_metadata.as_ref().is_some_and(Metadata::is_file);
        let is_vm_disk = old.as_ref().is_some_and(|old| old.vm_format().is_some());
        if let Some(promise) = promise.filter(|_| is_file && !is_vm_disk && part == WHOLE) {
            return Err(named(promise.refusal()));
        }
        let way = match is_file && !is_vm_disk && args.part().is_none() {
            true => Way::Beside(match old.as_ref().and_then(|old| old.raw_file()) {
                Some(file) => Replacement::of_locked(name, file).map_err(named)?,
                None => Replacement::new(name, ModeFrom::OldFile).map_err(named)?,
            }),
            false => Way::InPlace(part),
        };
        Ok(Self {
            name,
            access,
            sandbox,
            old,
            new: None,
            old_bytes,
            old_metadata,
            way,
            is_to_be_filled: args.is_to_be_filled(),
        })
    }

    pub fn is_in_place(&self) -> bool {
        matches!(self.way, Way::InPlace(_))
    }

    /// Where the volume will start on its disk.
    pub fn start_bytes(&self) -> u64 {
        self.old.as_ref().or(self.new.as_ref()).map_or(0, |image| image.volume_offset())
    }

    pub fn old_bytes(&self) -> Option<u64> {
        self.old_bytes
    }

    /// A new file has the usual ones.
    pub fn sector_bytes(&self) -> Option<u64> {
        let in_place = self.old.as_ref().or(self.new.as_ref()).filter(|_| self.is_in_place());
        in_place.map(|image| image.layout().sector_bytes)
    }

    /// An image that is built inside its own source is not part of it.
    /// What is kept for a second reading goes beside it: `$TMPDIR` may be memory.
    pub fn describe_to(&self, context: &mut SourceContext) -> Result<()> {
        self.old_metadata.iter().for_each(|old| context.excluded.add(old));
        if let Way::Beside(replacement) = &self.way {
            context.excluded.add(&replacement.file().metadata()?);
            context.spool_folder = replacement.folder().to_owned();
        }
        Ok(())
    }

    /// What the servers open.
    pub fn location(&self) -> (PathBuf, Part) {
        match &self.way {
            Way::Beside(replacement) => (replacement.path(), WHOLE),
            Way::InPlace(part) => (self.name.to_owned(), *part),
        }
    }

    /// What [`Self::format`] has written to, for the servers.
    pub fn opened(&self) -> Option<Arc<Image>> {
        self.new.clone()
    }

    /// Unlocks it, for servers that another process supervises.
    pub fn let_go(&mut self) -> Result<()> {
        self.new = None;
        match &mut self.way {
            Way::Beside(replacement) => replacement.share(),
            Way::InPlace(_) => Ok(()),
        }
    }

    /// Writes an empty volume. A new file may be formatted again.
    pub fn format(
        &mut self,
        plan: &Plan,
        is_reproducible: bool,
        is_stopped: &dyn Fn() -> bool,
    ) -> Result<()> {
        let named = |fault: Error| about(printable(self.name), fault);
        let image = match (&self.way, self.old.take_if(|_| matches!(self.way, Way::InPlace(_)))) {
            (_, Some(old)) => old,
            (way, None) => {
                if let Way::Beside(replacement) = way {
                    if self.new.take().is_some() || replacement.file().metadata()?.len() > 0 {
                        replacement.file().set_len(0)?;
                    }
                    replacement.file().set_len(plan.bytes()).map_err(|error| {
                        named(about(format_args!("cannot hold {} bytes", plan.bytes()), error))
                    })?;
                }
                let (path, part) = self.location();
                open_image(&path, self.access, part, &self.sandbox)?
            }
        };
        self.new = Some(Arc::clone(&image));
        let mut disk = Interruptible::new(image.disk()?, is_stopped);
        if plan.bytes() > disk.size() {
            let (wanted, has) = (plan.bytes(), disk.size());
            let cause = format_args!("the volume needs {wanted} bytes, and there are only {has}");
            return Err(named(Error::new(Errno::ENOSPC, cause)));
        }
        let mut write = || {
            // In a file a hole costs nothing. On a device this may mean writing every byte.
            let is_file = self.old_metadata.as_ref().is_some_and(Metadata::is_file);
            if self.is_in_place() && (is_reproducible || is_file) {
                disk.discard(0, plan.bytes())?;
            }
            plan.write(&mut disk)?;
            if self.is_to_be_filled { Ok(()) } else { disk.flush() }
        };
        write().map_err(|error| named(about("cannot write the file system", error)))
    }

    /// Whether keeping the new volume would cost the user an old one that still exists.
    pub fn would_replace(&self) -> bool {
        self.old.is_some()
    }

    /// Gives the volume, which is durable, its name.
    pub fn keep(self) -> Result<()> {
        let Way::Beside(mut replacement) = self.way else { return Ok(()) };
        let committed = match self.old {
            Some(_) => replacement.commit_durably(),
            None => replacement.commit_new_durably(),
        };
        committed.map_err(|error| about(printable(self.name), error))?;
        if let Some(warning) = replacement.warning() {
            complain(format_args!("{}: it {warning}", printable(self.name)));
        }
        Ok(())
    }

    /// Leaves nothing that could pass for the finished volume. Says what is left.
    pub fn abandon(self) -> Result<&'static str> {
        let Way::InPlace(part) = self.way else {
            return Ok(if self.would_replace() { "is unchanged" } else { "was not made" });
        };
        let reopen = || open_image(self.name, self.access, part, &self.sandbox);
        let image = self.new.map_or_else(reopen, Ok)?;
        let mut disk = image.disk()?;
        let len = disk.size().min(IDENTIFY_BYTES as u64);
        disk.discard(0, len).and_then(|()| disk.flush())?;
        Ok("is left without a file system where the new one was to be")
    }
}
