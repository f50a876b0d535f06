//! Repairing an image.
//!
//! A confined child (`work`) first tries the repair with the image open for reading only. Only if
//! that succeeds is it made again, on a layer, which is then applied as a whole.

mod advice;
mod work;

use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use keelfs_base::{Errno, Error, Result, Timestamp, errno_of, printable};
use keelfs_image::{Image, redo};
use keelfs_sandbox::Sandbox;
use keelfs_sandbox::job::Handler;
use keelfs_supervisor::Config;
use transfer::internal::Job;
use transfer::{Monitor, Stage};
use work::Diagnosis;
pub(crate) use work::RepairJob;

use crate::convert::Target;
use crate::services::sandbox;
use crate::setters::{monitor_setter, program_setter, volume_setters};
use crate::staging::{Mode, Staging};

/// Mends what can be mended without loss in an ext or FAT volume, as `keelfs repair` does. If
/// anything else is wrong, it changes nothing.
///
/// ```no_run
/// let report = keelfs::Repair::new("sdcard.img").partition(2).run()?;
/// for problem in report.problems.iter().filter(|problem| !problem.is_repairable) {
///     eprintln!("{}", problem.message);
/// }
/// assert!(report.is_sound());
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Repair<'a> {
    pub(crate) config: Config,
    is_dry_run: bool,
    output: Option<PathBuf>,
    overwrites: bool,
    program: Option<PathBuf>,
    monitor: Monitor<'a>,
}

/// Something that is wrong with a volume.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// A word for programs, such as `bitmap` or `shared-block`. There may be more in time.
    pub kind: String,
    /// A line for people.
    pub message: String,
    /// Whether a [`Repair`] mends it. It does so only if that is true of every problem.
    pub is_repairable: bool,
}

/// What a [`Repair`] found.
#[derive(Clone, Debug)]
#[must_use = "the volume may not have been mended"]
#[non_exhaustive]
pub struct RepairReport {
    /// The first problems. If one is not repairable, such a one is among them.
    pub problems: Vec<Problem>,
    /// How many problems there are beyond those listed.
    pub omitted: u64,
    pub(crate) is_fat: bool,
    /// The directory that holds what was saved from lost clusters.
    pub(crate) found_in: Option<String>,
    /// How to run the format's own checker on the volume.
    pub(crate) fsck: String,
}

impl RepairReport {
    /// Whether the volume is sound now, or after a dry run would be. If not, nothing has changed.
    pub fn is_sound(&self) -> bool {
        self.problems.iter().all(|problem| problem.is_repairable)
    }
}

impl<'a> Repair<'a> {
    /// `image` is a file. A block device or an NBD URI needs [`Self::output`] or [`Self::dry_run`],
    /// unless there is nothing to mend.
    pub fn new(image: impl AsRef<Path>) -> Self {
        Self {
            config: Config::new(image.as_ref(), crate::process::log::stderr()),
            is_dry_run: false,
            output: None,
            overwrites: false,
            program: None,
            monitor: Monitor::new(),
        }
    }

    volume_setters!();
    program_setter!();

    /// Does the work and throws it away. Nothing is written, not even an output.
    #[must_use]
    pub fn dry_run(mut self, dry_run: bool) -> Self {
        self.is_dry_run = dry_run;
        self
    }

    /// Leaves the image as it is, and writes the mended disk here. The ending chooses the format.
    #[must_use]
    pub fn output(mut self, path: impl AsRef<Path>) -> Self {
        self.output = Some(path.as_ref().to_owned());
        self
    }

    /// Lets it replace an output that exists.
    #[must_use]
    pub fn overwrite(mut self, overwrite: bool) -> Self {
        self.overwrites = overwrite;
        self
    }

    monitor_setter!();

    /// Problems in the image are in the report. An error means that it could not be read, or that
    /// the result could not be written.
    pub fn run(self) -> io::Result<RepairReport> {
        let Self { mut config, is_dry_run, output, overwrites, program, monitor } = self;
        let sandbox = &sandbox(program.as_deref());
        let open = |name: PathBuf| Target::open(&name, overwrites, &config.image, sandbox);
        let target = output.filter(|_| !is_dry_run).map(open).transpose()?;
        let is_cut_short = redo::find(&config.image).is_some();
        if is_cut_short && !is_dry_run && target.is_none() {
            // Only opening it for writing finishes that change, which may be an earlier repair.
            config.open_image(sandbox)?;
        }
        let report = diagnose(&config, sandbox, &monitor)?;
        if is_dry_run || !report.is_sound() || report.problems.is_empty() && target.is_none() {
            return Ok(report);
        }
        let mode = target.map_or(Mode::Atomic, |target| Mode::Output(Box::new(target)));
        let staging = Staging::begin(&mut config, mode, sandbox).map_err(|error| {
            Error::new(
                error.errno(),
                error.to_string().replace("try --read-only", "try --output FILE"),
            )
        })?;
        let image = config.open_image(sandbox)?;
        let (report, volume) = (mend(&config, &image, true, sandbox, &monitor)?, image.volume());
        drop(image);
        // The image was unlocked for a moment, so the outcome may be another.
        if report.is_sound() {
            staging.commit(&[volume], &monitor)?;
        }
        Ok(report)
    }
}

/// What a repair would find. The image is opened for reading only.
pub(crate) fn diagnose(
    config: &Config,
    sandbox: &Sandbox,
    monitor: &Monitor,
) -> Result<RepairReport> {
    let mut config = config.clone();
    config.options.read_only = true;
    mend(&config, &config.open_image(sandbox)?, false, sandbox, monitor)
}

fn mend(
    config: &Config,
    image: &Image,
    writes: bool,
    sandbox: &Sandbox,
    monitor: &Monitor,
) -> Result<RepairReport> {
    let now =
        crate::args::epoch()?.map_or_else(|| SystemTime::now().into(), Timestamp::from_seconds);
    let job = RepairJob { disk: image.whole(), volume: image.volume(), writes, now };
    let stage = Job::new(monitor, if writes { Stage::Repairing } else { Stage::Checking });
    let run = || {
        stage.count_bytes(0)?;
        sandbox.run(&job, vec![image.descriptor()?], &mut Watcher(&stage))
    };
    let found = run().map_err(|error| error.about(printable(&config.image)))?;
    stage.conclude(Ok(()))?;
    if image.layout().overrides_table && !found.mendable.is_empty() {
        let cause = "it also has a partition table, and what looks like damage may be the \
                     partitions; choose with --offset 0 or --partition N";
        return Err(Error::invalid(cause).about(printable(&config.image)));
    }
    let fsck = advice::fsck(config, image, &found);
    let Diagnosis { is_fat, mendable, unmendable, omitted, found_in, .. } = found;
    let problems =
        [(mendable, true), (unmendable, false)].into_iter().flat_map(|(lines, is_repairable)| {
            lines.into_iter().map(move |(kind, message)| Problem { kind, message, is_repairable })
        });
    Ok(RepairReport { problems: problems.collect(), omitted, is_fat, found_in, fsck })
}

struct Watcher<'a, 'm>(&'a Job<'m>);

impl Handler<RepairJob> for Watcher<'_, '_> {
    fn progress(&mut self, bytes: u64) -> Result<()> {
        self.0.count_bytes(bytes)
    }
}

/// The command that copies the files out.
pub(crate) fn rescue_command(config: &Config) -> String {
    advice::keelfs("rescue", config, Some("rescued"))
}

/// For a command that has refused a damaged volume: names `repair`, if that would mend it.
pub(crate) fn suggest(
    refusal: io::Error,
    config: &Config,
    program: Option<&Path>,
    monitor: &Monitor,
) -> io::Error {
    if errno_of(&refusal) != Some(Errno::EUCLEAN as i32) {
        return refusal;
    }
    let Ok(report) = diagnose(config, &sandbox(program), monitor) else { return refusal };
    let (text, fsck) = (refusal.to_string(), if report.is_fat { "fsck.vfat" } else { "e2fsck" });
    let cause = text.trim_end_matches(" first").trim_end_matches("; run e2fsck");
    let advice = match report.is_sound() && !report.problems.is_empty() {
        true => format!(
            "mend it with `{}`, or run {fsck} first",
            advice::keelfs("repair", config, None)
        ),
        false if report.is_fat => format!("run {fsck} first"),
        false => return refusal,
    };
    Error::new(Errno::EUCLEAN, format_args!("{cause}; {advice}")).into()
}
