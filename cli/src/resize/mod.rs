//! Resizing an image: the volume, its partition and its file.
//!
//! The servers first check the volume. The resize itself runs in a confined child, once they have
//! stopped: `work` is its side, and `parent` the other. They replay a dirty journal only after a
//! dry run, so a refusal has written nothing.

mod parent;
mod work;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use keelfs_base::{Errno, Error, about, printable};
use keelfs_image::DISK_GRAIN_BYTES;
use keelfs_supervisor::Config;
use parent::Resizing;
use transfer::internal::Job;
use transfer::{Monitor, Stage};
pub(crate) use work::ResizeJob;

use crate::Free;
use crate::check::require_sound;
use crate::repair::suggest;
use crate::services::{Services, can_share_image, sandbox};
use crate::setters::{monitor_setter, program_setter, volume_setters};
use crate::staging::{Mode, Staging};

/// The size that a [`Resize`] gives the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NewSize {
    /// So many bytes.
    Bytes(u64),
    /// So many bytes more than it has.
    Plus(u64),
    /// All the room that the image has for it.
    Max,
    /// The least that holds its files, and leaves this much free.
    Min(Free),
}

/// Grows or shrinks an ext2, ext3 or ext4 volume, as `keelfs resize` does. Its partition and its
/// file follow.
///
/// Whenever it is cut short, the old volume or the new one is there, and the same resize
/// finishes the job.
///
/// ```no_run
/// use keelfs::{NewSize, Resize};
///
/// Resize::new("sdcard.img", NewSize::Plus(1 << 30)).run()?;
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Resize<'a> {
    pub(crate) config: Config,
    size: NewSize,
    is_forced: bool,
    program: Option<PathBuf>,
    monitor: Monitor<'a>,
}

/// What a [`Resize`] did.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Resized {
    /// The size that the volume had.
    pub old_bytes: u64,
    /// Its new size. It leaves out a last block group that is too short for its own tables.
    pub bytes: u64,
}

impl<'a> Resize<'a> {
    /// `image` is a file, a block device, or an NBD URI. Only a raw file can shrink.
    pub fn new(image: impl AsRef<Path>, size: NewSize) -> Self {
        Self {
            config: Config::new(image.as_ref(), crate::process::log::stderr()),
            size,
            is_forced: false,
            program: None,
            monitor: Monitor::new(),
        }
    }

    volume_setters!();
    program_setter!();

    /// Lets it overwrite and cut off data that no partition holds. Otherwise such data limits
    /// a growth, and keeps the file from getting shorter.
    #[must_use]
    pub fn force(mut self, force: bool) -> Self {
        self.is_forced = force;
        self
    }

    monitor_setter!();

    /// What cannot be done is refused before the volume changes, with a size that would work.
    pub fn run(self) -> io::Result<Resized> {
        self.run_as(None)
    }

    /// With a `mode` the image stays as it is. Only the `keelfs` program can give one.
    pub(crate) fn run_as(self, mode: Option<Mode>) -> io::Result<Resized> {
        let (config, program, monitor) =
            (self.config.clone(), self.program.clone(), self.monitor.clone());
        let resized = self.check_and_resize(mode);
        resized.map_err(|error| suggest(error, &config, program.as_deref(), &monitor))
    }

    fn check_and_resize(self, mode: Option<Mode>) -> io::Result<Resized> {
        let Self { mut config, size, is_forced, program, monitor } = self;
        let (name, program, epoch) =
            (config.image.clone(), program.as_deref(), crate::args::epoch()?);
        let (sandbox, has_output) = (&sandbox(program), matches!(mode, Some(Mode::Output(_))));
        let mut staging = mode.map(|it| Staging::begin(&mut config, it, sandbox)).transpose()?;
        if let Some(staging) = staging.as_mut().filter(|_| has_output) {
            staging.pass_for_file(&mut config, None)?;
        }
        let open = |config: &Config| config.open_image(sandbox).map(Arc::new);
        config.opened = can_share_image().then(|| open(&config)).transpose()?;
        require_sound(Services::start_read_only(&config, program)?, &monitor, &name)?.stop()?;

        let job = Job::new(&monitor, Stage::Resizing);
        let attempt = || {
            let image = config.opened.clone().map_or_else(|| open(&config), Ok)?;
            let staging = staging.as_ref();
            Resizing { image: &image, name: &name, size, is_forced, epoch, staging }
                .run(sandbox, &job)
                .map_err(|it| about(printable(&name), it))
        };
        let mut resized = attempt()?;
        if resized.is_none() {
            Services::start(config.clone(), program)?.stop()?;
            resized = attempt()?;
        }
        let stuck =
            || Error::new(Errno::EUCLEAN, "its orphans cannot be deleted; run e2fsck first");
        let (done, rebuilt) = resized.ok_or_else(|| stuck().about(printable(&name)))?;
        job.conclude(Ok(()))?;
        drop(job);

        if let Some(mut staging) = staging {
            // A bare volume in a raw file is no disk, and its file ends with it.
            let bytes = match done.bytes < done.old_bytes && staging.copies_vm_disk() {
                true => done.file_bytes.next_multiple_of(DISK_GRAIN_BYTES),
                false => done.file_bytes,
            };
            match rebuilt {
                Some(disk) => {
                    disk.set_len(bytes)?;
                    staging.replace_with(disk)?;
                }
                None => staging.pass_for_file(&mut config, Some(bytes))?,
            }
            staging.commit(&[], &monitor)?;
        }
        Ok(Resized { old_bytes: done.old_bytes, bytes: done.bytes })
    }
}
