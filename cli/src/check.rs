//! Checking an image. The checking is fs-server's, so a hostile image meets only confined code.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use keelfs_base::{Error, Printable, printable};
use keelfs_client::admin::{self, CheckReport as Findings};
use keelfs_client::{Channel, Connected};
use keelfs_supervisor::Config;
use keelfs_wire::Counter;
use keelfs_wire::admin::{Reply, Request};
use transfer::internal::Job;
use transfer::{Monitor, Stage};

use crate::services::Services;
use crate::setters::{program_setter, volume_setters};

/// How soon a cancellation is noticed.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Checks a whole image and changes nothing, as `keelfs check` does.
pub struct Check<'a> {
    pub(crate) config: Config,
    program: Option<PathBuf>,
    monitor: Monitor<'a>,
}

/// What a [`Check`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CheckReport {
    /// One line for each of the first problems.
    pub problems: Vec<String>,
    /// How many problems there are beyond those listed.
    pub omitted: u64,
    /// The inodes in use.
    pub used_inodes: u64,
    /// The blocks in use.
    pub used_blocks: u64,
}

impl CheckReport {
    /// Whether nothing is wrong.
    pub fn is_clean(&self) -> bool {
        self.problems.is_empty() && self.omitted == 0
    }
}

impl<'a> Check<'a> {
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

    /// Sets the size of the buffer cache.
    #[must_use]
    pub fn cache_bytes(mut self, bytes: usize) -> Self {
        self.config.cache_bytes = bytes;
        self
    }

    /// Sets who hears how many bytes have been read, and may cancel.
    #[must_use]
    pub fn monitor(mut self, monitor: Monitor<'a>) -> Self {
        self.monitor = monitor;
        self
    }

    /// Problems in the image are in the report. An error means that it could not be checked.
    pub fn run(mut self) -> io::Result<CheckReport> {
        self.config.options.read_only = true;
        let (image, job) = (self.config.image.clone(), Job::new(&self.monitor, Stage::Checking));
        job.count_bytes(0)?;
        let services = Services::start(self.config, self.program.as_deref())?;
        let found = watch(&job, &services).inspect_err(|_| services.abort());
        let Findings { problems, omitted, used_inodes, used_blocks } =
            found.map_err(|failure| failure.about(printable(&image)))?;
        let report = CheckReport { problems, omitted, used_inodes, used_blocks };
        // The servers report damage once more as they stop.
        services.stop().or_else(|error| if report.is_clean() { Err(error) } else { Ok(()) })?;
        job.conclude(Ok(())).map(|_| report)
    }
}

/// For work that trusts the bitmaps, and would destroy files if they were wrong. The servers have
/// stopped if this fails.
pub(crate) fn require_sound(
    services: Services,
    monitor: &Monitor,
    name: &Path,
) -> io::Result<Services> {
    let job = Job::new(monitor, Stage::Checking);
    let found = watch(&job, &services).inspect_err(|_| services.abort());
    let failure = match found.map(|found| found.problems.into_iter().next()) {
        Ok(None) => return Ok(services),
        Ok(Some(problem)) => {
            let problem = Printable(problem.as_bytes());
            io::Error::from(Error::corrupt(format_args!("{problem}; run e2fsck first"))).into()
        }
        Err(failure) => failure,
    };
    let _ = services.stop();
    Err(failure.about(printable(name)).into())
}

/// The check is one request, so another thread waits for it.
pub(crate) fn watch(job: &Job, services: &Services) -> Result<Findings, Error> {
    let (session, channel) =
        (services.session.clone(), services.session.connection().further_channel()?);
    let (sender, finished) = mpsc::channel();
    std::thread::Builder::new()
        .name("check".into())
        .spawn(move || sender.send(admin::check(&session)))?;
    let mut counted = 0;
    loop {
        let outcome = finished.recv_timeout(POLL_INTERVAL);
        let read = bytes_read(&channel).unwrap_or(counted);
        job.count_bytes(read.saturating_sub(std::mem::replace(&mut counted, read)))?;
        match outcome {
            Err(RecvTimeoutError::Timeout) => {}
            outcome => return Ok(outcome.map_err(io::Error::other)??),
        }
    }
}

fn bytes_read(channel: &Channel) -> Option<u64> {
    let Ok(Reply::Status(status)) = channel.transport().admin(&Request::Status) else {
        return None;
    };
    status.counters.iter().find(|it| it.0 == Counter::DiskReadBytes).map(|it| it.1)
}
