//! The file that a disk is built in. It gets its format and its name only when it is whole.

use std::fs::File;
use std::path::{Path, PathBuf};

use keelfs_base::{Error, Result, about, printable};
use keelfs_image::{FileDisk, Image, Replacement};
use keelfs_sandbox::Sandbox;
use transfer::internal::{Job, SourceContext};
use transfer::{Monitor, Stage};

use crate::convert::{
    BlockMap, Contents, DiskFormat, Encoding, NewFile, VmIdentity, open_scratch, survey,
    write_sparse, write_stream, write_vm_disk,
};

pub struct Output {
    target: NewFile,
    pub encoding: Encoding,
    /// The raw disk, if the target is converted from it. It is never committed.
    raw: Option<Replacement>,
}

impl Output {
    /// Changes nothing that exists.
    pub fn open(name: &Path, overwrites: bool) -> Result<Self> {
        let named = |error: Error| about(printable(name), error);
        let encoding = DiskFormat::of_file(name).map_err(|it| named(it.other_name()))?.encoding();
        encoding.check_converter().map_err(named)?;
        if Image::is_remote(name) || name.metadata().is_ok_and(|old| !old.is_file()) {
            let cause =
                "a disk is built as a regular file, which `keelfs convert` copies to a device";
            return Err(named(Error::invalid(cause)));
        }
        let target = NewFile::open(name, overwrites)?;
        let raw = (!encoding.is_flat()).then(|| target.scratch()).transpose()?;
        Ok(Self { target, encoding, raw })
    }

    /// A disk that is built inside its own source is not part of it. What is kept for a second
    /// reading goes beside it: `$TMPDIR` may be memory.
    pub fn describe_to(&self, context: &mut SourceContext) -> Result<()> {
        for file in [self.target.file(), self.file()].into_iter().chain(&self.target.old) {
            context.excluded.add(&file.metadata()?);
        }
        context.spool_folder = self.target.new.folder().to_owned();
        Ok(())
    }

    fn raw(&self) -> &Replacement {
        self.raw.as_ref().unwrap_or(&self.target.new)
    }

    /// The raw disk.
    pub fn file(&self) -> &File {
        self.raw().file()
    }

    /// Gives the raw disk its size.
    pub fn disk(&self, bytes: u64) -> Result<FileDisk> {
        let sized = self.file().set_len(bytes).and_then(|()| self.file().try_clone());
        let file = sized.map_err(|it| {
            self.target.named(about(format_args!("cannot hold {bytes} bytes"), it))
        })?;
        Ok(FileDisk::new(file, bytes))
    }

    /// What servers open. `is_for_others` says that another process supervises them.
    pub fn path(&mut self, is_for_others: bool) -> Result<PathBuf> {
        let raw = self.raw.as_mut().unwrap_or(&mut self.target.new);
        if is_for_others {
            raw.share()?;
        }
        Ok(raw.path())
    }

    /// Gives it its format and its name, durably.
    pub fn keep(
        &mut self,
        identity: VmIdentity,
        sandbox: &Sandbox,
        monitor: &Monitor,
    ) -> Result<()> {
        let job = Job::new(monitor, Stage::Converting);
        match self.encoding {
            Encoding::Raw => {}
            Encoding::Vm(format) => {
                write_vm_disk(self.file(), &self.target, format, identity, &job)?
            }
            Encoding::Stream(_) | Encoding::Sparse => self.pack(sandbox, monitor)?,
        }
        self.raw = None;
        job.check_interrupt()?;
        self.target.commit(&job)
    }

    /// Only a sparse file can say which blocks are free. In a new volume they are zeros already.
    fn pack(&self, sandbox: &Sandbox, monitor: &Monitor) -> Result<()> {
        let image = open_scratch(self.raw(), true, sandbox)?;
        let map = &match self.encoding {
            Encoding::Sparse => BlockMap::new(image.size(), &survey(&image, sandbox, monitor)?),
            _ => BlockMap::everything(image.size()),
        };
        let contents = Contents { disk: &mut *image.disk()?, map, bmap: None };
        let (job, file) = (contents.stage(monitor, Stage::Converting), self.target.file());
        let packed = match self.encoding {
            Encoding::Stream(compression) => write_stream(contents, file, compression, &job),
            _ => write_sparse(contents, file, &job),
        };
        Ok(job.conclude(packed).map(drop)?)
    }

    /// Adds to a failure what it leaves.
    pub fn explain(&self, failure: Error) -> Error {
        self.target.explain(failure)
    }
}
