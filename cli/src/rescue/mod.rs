//! Copying the files out of a damaged image.
//!
//! A confined child reads the image (`work`), and sends what it finds down a socket. This process
//! checks each entry (`stream`), and hands it to the writer that `get` uses.

mod stream;
mod work;

use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use keelfs_base::{Errno, Error, Printable, Result, about, printable};
use keelfs_client::HostFiles;
use keelfs_image::{Disk, Image, Part};
use keelfs_sandbox::Sandbox;
use keelfs_supervisor::{Config, ServedFormats};
use stream::{Shared, Stream, StreamReader};
use transfer::internal::{HostWriter, Job, copy};
use transfer::{Incomplete, Monitor, Progress, Stage, Transfer};
use work::Outcome;
pub(crate) use work::RescueJob;

use crate::info::read_partitions;
use crate::services::{Services, sandbox};
use crate::setters::{program_setter, volume_setters};

/// Copies all that can be found in a damaged image into a directory, as `keelfs rescue` does. It
/// never writes to the image.
///
/// ```no_run
/// let monitor = keelfs::Monitor::new().on_warning(|line| println!("{line}"));
/// let report = keelfs::Rescue::new("card.img", "saved").monitor(monitor).run()?;
/// assert!(report.is_complete());
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Rescue<'a> {
    pub(crate) config: Config,
    directory: PathBuf,
    program: Option<PathBuf>,
    monitor: Monitor<'a>,
}

/// What a [`Rescue`] did.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RescueReport {
    /// The files, directories and links that were found.
    pub entries: u64,
    /// The bytes that were written. Holes do not count.
    pub bytes: u64,
    /// How many things are missing or doubtful. The [`Monitor`] got a line for each.
    pub problems: u64,
}

impl RescueReport {
    /// Whether nothing is missing or doubtful.
    pub fn is_complete(&self) -> bool {
        self.problems == 0
    }

    fn of(copy: io::Result<Progress>) -> io::Result<Self> {
        let (Progress { entries, bytes, .. }, problems) = match copy {
            Ok(progress) => (progress, 0),
            Err(error) => error.downcast::<Incomplete>().map(|it| (it.progress, it.failures))?,
        };
        Ok(Self { entries, bytes, problems })
    }
}

impl<'a> Rescue<'a> {
    /// `image` is a file, a block device, or an NBD URI. `directory` must be empty or missing.
    pub fn new(image: impl AsRef<Path>, directory: impl AsRef<Path>) -> Self {
        Self {
            config: Config::new(image.as_ref(), crate::process::log::stderr()),
            directory: directory.as_ref().to_owned(),
            program: None,
            monitor: Monitor::new(),
        }
    }

    volume_setters!();
    program_setter!();

    /// Sets who hears of the progress and of each problem, and may cancel.
    #[must_use]
    pub fn monitor(mut self, monitor: Monitor<'a>) -> Self {
        self.monitor = monitor;
        self
    }

    /// Damage is counted in the report, and what was written is then durable. An error means that
    /// the rescue could not start or go on. What it has written stays.
    pub fn run(mut self) -> io::Result<RescueReport> {
        self.config.options.read_only = true;
        let sandbox = sandbox(self.program.as_deref());
        let in_directory = |error: Error| about(printable(&self.directory), error);
        check_empty(&self.directory).map_err(in_directory)?;
        let image = self.open(&sandbox)?;
        let report = match self.rescue_ext(&image, &sandbox)? {
            Ok(report) => report,
            Err(Outcome::FatBackup(offset)) => {
                self.copy_other(self.restore_boot_sector(image, offset)?)?
            }
            Err(_) => self.copy_other(image)?,
        };
        let synced = File::open(&self.directory).and_then(|it| Ok(nix::unistd::syncfs(it)?));
        match synced {
            // A directory may have been given a mode that shuts its owner out.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => nix::unistd::sync(),
            synced => synced.map_err(|error| in_directory(error.into()))?,
        }
        Ok(report)
    }

    /// A volume that has lost its superblock is in the only partition that holds nothing known.
    fn open(&self, sandbox: &Sandbox) -> Result<Image> {
        if self.config.part != Part::Automatic {
            return self.config.open_image(sandbox);
        }
        let mut image =
            Config { part: Part::Offset(0), ..self.config.clone() }.open_image(sandbox)?;
        let mut choose = || {
            let Err(refusal) = image.choose::<ServedFormats>(Part::Automatic) else {
                return Ok(());
            };
            let partitions = read_partitions(&image, sandbox)?;
            let mut possible = partitions
                .iter()
                .filter(|it| it.format.as_ref().is_none_or(|it| it.starts_with("ext")));
            match (possible.next(), possible.next()) {
                (Some(only), None) if only.format.is_none() => {
                    image.choose::<ServedFormats>(Part::Partition(only.number))
                }
                // The table or the first sectors cannot be read. The job finds what there is.
                _ if partitions.is_empty() => Ok(()),
                _ => Err(refusal),
            }
        };
        choose().map_err(|error| about(printable(&self.config.image), error))?;
        Ok(image)
    }

    /// The inner error is for another format, which the servers can read.
    fn rescue_ext(
        &self,
        image: &Image,
        sandbox: &Sandbox,
    ) -> io::Result<std::result::Result<RescueReport, Outcome>> {
        let job = RescueJob { disk: image.whole(), volume: image.volume() };
        let (ours, theirs) = UnixStream::pair()?;
        let (descriptors, shared) = (vec![image.descriptor()?, theirs.into()], Shared::default());
        let (written, outcome) = std::thread::scope(|scope| {
            let watch = || sandbox.run(&job, descriptors, &mut &shared);
            let watcher =
                std::thread::Builder::new().name("rescue".into()).spawn_scoped(scope, watch)?;
            let written = self.write(ours, &shared);
            // The child may be waiting for its disk, and not for the socket.
            written.as_ref().err().into_iter().for_each(|_| shared.stop());
            io::Result::Ok((written, watcher.join().map_err(|_| Errno::EIO)?))
        })?;
        match (written, outcome.map_err(|error| about(printable(&self.config.image), error))) {
            (Err(error), _) if !stream::is_cut_short(&error) => Err(error.into()),
            (_, Err(error)) | (Err(error), Ok(Outcome::Sent)) => Err(error.into()),
            (Ok(report), Ok(Outcome::Sent)) => Ok(Ok(report)),
            (_, Ok(other)) => Ok(Err(other)),
        }
    }

    fn write(&self, socket: UnixStream, shared: &Shared) -> Result<RescueReport> {
        let mut stream = Stream::new(socket)?;
        let total_bytes = stream.await_total(&Job::new(&self.monitor, Stage::Measuring), shared)?;
        self.make_directory()?;
        let job = Job::new(&self.monitor, Stage::Copying);
        job.estimate(|| Some(total_bytes));
        // The directory was empty, so the image is not in it.
        let served = HostFiles::default();
        let mut writer = HostWriter::new(&job, &self.directory, &served)?;
        let mut reader = StreamReader::new(stream, &job, &self.config.image, &self.directory);
        let copied = copy(&job, &mut reader, &mut writer);
        copied.and(writer.close())?;
        Ok(RescueReport::of(job.conclude(Ok(())))?)
    }

    fn make_directory(&self) -> Result<()> {
        fs::create_dir_all(&self.directory)
            .map_err(|error| about(printable(&self.directory), error))
    }

    /// The image under a layer, in which the sector at `offset` is also the volume's first.
    fn restore_boot_sector(&self, image: Image, offset: u64) -> Result<Image> {
        let (name, start) = (printable(&self.config.image), image.volume_offset());
        if !crate::services::can_share_image() {
            let cause = "this is FAT32 without its boot sector; the `keelfs rescue` command uses the backup";
            return Err(about(name, Error::unsupported(cause)));
        }
        let (mut image, mut sector) = (image.with_layer(None)?, [0; keelfs_fat::boot::BYTES]);
        let mut disk = image.whole().open(image.descriptor()?)?;
        disk.read_with_retries(start.saturating_add(offset), &mut sector)?;
        disk.write_at(start, &sector)?;
        drop(disk);
        image.choose::<ServedFormats>(Part::Offset(start))?;
        let note = format!("{name}: the boot sector is damaged; using its backup");
        Job::new(&self.monitor, Stage::Measuring).tell(&note);
        Ok(image)
    }

    /// FAT and xv6 get what `--read-only` can read. Only a check shows whether that is all.
    fn copy_other(&self, image: Image) -> io::Result<RescueReport> {
        let config = Config { part: Part::Offset(image.volume_offset()), ..self.config.clone() };
        let config = if crate::services::can_share_image() {
            Config { opened: Some(image.into()), ..config }
        } else {
            drop(image);
            config
        };
        let services = Services::start_read_only(&config, self.program.as_deref())?;
        self.make_directory()?;
        let transfer = Transfer::new(&services.session).monitor(self.monitor.clone());
        let mut report = RescueReport::of(transfer.get("/.", &self.directory))?;
        let (job, name) =
            (Job::new(&self.monitor, Stage::Checking), self.config.image.as_os_str().as_bytes());
        let problems = match crate::check::watch(&job, &services) {
            Ok(found) => found.problems,
            Err(error) => vec![error.to_string()],
        };
        job.check_interrupt().inspect_err(|_| services.abort())?;
        for problem in &problems {
            job.warn(name, Printable(problem.as_bytes()));
        }
        report.problems += problems.len() as u64;
        if !report.is_complete() {
            job.warn(name, "only on ext2, ext3 and ext4 does rescue search for lost files; for FAT, run `fsck.vfat -a` on a copy");
        }
        // The servers only report the damage once more.
        let _ = services.stop();
        Ok(report)
    }
}

/// A partial file must not replace a whole one from an earlier try.
fn check_empty(directory: &Path) -> Result<()> {
    match fs::read_dir(directory).map(|mut entries| entries.next()) {
        Ok(None) => Ok(()),
        Ok(Some(_)) => Err(Error::new(Errno::ENOTEMPTY, "it is not empty; name a new directory")),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error.into()),
    }
}
