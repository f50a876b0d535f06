//! Trimming an image: check it, scrub what is in use, discard what is free, erase the journal.
//!
//! fs-server does each in small ordinary steps, so the work can end at any moment.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use keelfs_base::{Errno, Error, Summary, about, printable};
use keelfs_client::{Channel, Connected};
use keelfs_supervisor::Config;
use keelfs_wire::file::{Reply, Request, ScrubCursor};
use transfer::internal::Job;
use transfer::{Monitor, Stage};

use crate::check::require_sound;
use crate::repair::suggest;
use crate::services::{Services, can_share_image, sandbox};
use crate::setters::{monitor_setter, program_setter, volume_setters};

/// A device that has to write the zeros takes a few seconds for this much.
const DISCARD_STEP_BYTES: u64 = 256 << 20;

/// Erases what was deleted from an image, and gives its free space back to the host, as
/// `keelfs trim` does. No file changes.
///
/// ```no_run
/// let trimmed = keelfs::Trim::new("root.img").run()?;
/// println!("{} bytes are free", trimmed.free_bytes);
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Trim<'a> {
    pub(crate) config: Config,
    program: Option<PathBuf>,
    monitor: Monitor<'a>,
}

/// What a [`Trim`] did.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Trimmed {
    /// The size of the free blocks, all of which now read as zeros.
    pub free_bytes: u64,
}

impl<'a> Trim<'a> {
    /// `image` is a file, a block device, or an NBD URI.
    pub fn new(image: impl AsRef<Path>) -> Self {
        Self {
            config: Config::new(image.as_ref(), crate::process::log::stderr()),
            program: None,
            monitor: Monitor::new(),
        }
    }

    volume_setters!();
    program_setter!();

    monitor_setter!();

    /// An image in which a [`Check`](crate::Check) finds a problem is refused, unchanged. After
    /// any other failure the files are whole, and some deleted contents may remain.
    pub fn run(self) -> io::Result<Trimmed> {
        let (config, program, monitor) =
            (self.config.clone(), self.program.clone(), self.monitor.clone());
        self.check_and_trim().map_err(|error| suggest(error, &config, program.as_deref(), &monitor))
    }

    fn check_and_trim(mut self) -> io::Result<Trimmed> {
        let name = self.config.image.clone();
        let named = |error| io::Error::from(about(printable(&name), error));
        self.config.options.epoch = crate::args::epoch()?;
        let Self { config, program, .. } = &mut self;
        let sandbox = &sandbox(program.as_deref());
        config.opened =
            can_share_image().then(|| config.open_image(sandbox).map(Arc::new)).transpose()?;
        let services = Services::start_read_only(config, program.as_deref())?;
        let summary = keelfs_client::admin::summarize(&services.session)
            .map_err(|it| Error::from(it).about(printable(&name)))?;
        if let Some(reason) = &summary.read_only {
            return Err(named(Error::new(Errno::EROFS, format_args!("cannot trim it: {reason}"))));
        }
        require_sound(services, &self.monitor, &name)?.stop()?;
        let services = Services::start(self.config, self.program.as_deref())?;
        let mut channel = services.session.connection().further_channel()?;
        let trimmed = trim(&mut channel, &summary, &self.monitor);
        drop(channel);
        let stopped = services.stop();
        let free_bytes = trimmed.map_err(|failure| failure.about(printable(&name)))?;
        stopped.map(|()| Trimmed { free_bytes })
    }
}

fn trim(channel: &mut Channel, summary: &Summary, monitor: &Monitor) -> Result<u64, Error> {
    let mut call =
        |request| channel.call(request).map_err(|error| Error::from(io::Error::from(error)));
    let volume_bytes = summary.blocks * u64::from(summary.block_bytes);
    let stage = |stage| {
        let job = Job::new(monitor, stage);
        job.estimate(|| Some(volume_bytes));
        job.count_bytes(0).map(|()| job)
    };

    let (job, mut shown) = (stage(Stage::Scrubbing)?, 0);
    // Deleting the orphans has logged blocks, which must not come home after they were discarded.
    call(Request::EraseJournal)?;
    let mut next = Some(ScrubCursor::default());
    while let Some(cursor) = next {
        let Reply::Scrubbed(rest) = call(Request::Scrub { cursor })? else { return Err(garbled()) };
        let share = |it: ScrubCursor| {
            volume_bytes.checked_div(summary.inodes).unwrap_or(0) * u64::from(it.inodes)
        };
        let reached = rest.map_or(volume_bytes, share);
        job.count_bytes(reached.saturating_sub(std::mem::replace(&mut shown, reached)))?;
        next = rest;
    }
    job.conclude(Ok(()))?;
    drop(job);

    let (job, mut free_bytes) = (stage(Stage::Trimming)?, 0);
    for offset in (0..volume_bytes).step_by(DISCARD_STEP_BYTES as usize) {
        let len = DISCARD_STEP_BYTES.min(volume_bytes - offset);
        // FAT's last cluster can end past a whole number of them.
        let reach = if offset + len == volume_bytes { u64::MAX } else { len };
        let discard = Request::DiscardFree { offset, len: reach, minimum_bytes: 0 };
        let Reply::Length(bytes) = call(discard)? else { return Err(garbled()) };
        free_bytes += bytes;
        job.count_bytes(len)?;
    }
    call(Request::EraseJournal)?;
    job.conclude(Ok(()))?;
    Ok(free_bytes)
}

fn garbled() -> Error {
    Error::new(Errno::EPROTO, "the services gave an unexpected reply")
}
