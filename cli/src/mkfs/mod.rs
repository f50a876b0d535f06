//! Making an image: measure the sources, write an empty volume, and have the servers fill it.

mod options;
pub(crate) mod plan;
mod promise;
mod sources;
mod target;

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use keelfs_base::{Errno, Error, about, printable};
use keelfs_fat::Width;
use keelfs_fs_server::Options;
use keelfs_supervisor::{Config, name_limit};
use libfs::Session;
use transfer::internal::{ImageContents, Job, MountPoint};
use transfer::{Monitor, Stage};

use crate::services::{self, Services};
pub(crate) use options::Size;
pub use options::{Format, Free, Mkfs};
use plan::{Family, Measure, MkfsOptions, Plan};
pub(crate) use promise::Promise;
pub(crate) use sources::{SourceServers, Sources};
use target::Target;

/// Makes an empty ext4 image of the default size, where there is no file.
pub(crate) fn create_image(path: &Path) -> keelfs_base::Result<()> {
    Mkfs::new(path).run()?;
    // It is made to be opened at once, whatever the umask.
    let mode = path.metadata()?.mode();
    if mode & 0o600 != 0o600 {
        fs::set_permissions(path, Permissions::from_mode(mode | 0o600))?;
    }
    Ok(())
}

/// How a filling ended whose volume is clean and durable.
enum Filled {
    Whole,
    OutOfInodes(io::Error),
    Failed(io::Error),
}

impl Mkfs<'_> {
    /// Makes it. `Ok` means that it is whole and durable. An error that comes after the first write
    /// ends with what is left.
    pub fn run(mut self) -> io::Result<()> {
        self.check()?;
        if self.options.epoch.is_none() {
            self.options.epoch = crate::args::epoch()?;
        }
        // Declared first, so that they outlive their readers.
        let mut servers = SourceServers::new(self.cache_bytes, self.program.as_deref());
        self.build(&mut servers).map_err(with_limit)
    }

    /// What the command line's parser refuses too.
    fn check(&self) -> Result<(), Error> {
        let is_fat = matches!(self.options.family, Family::Fat(_));
        let refusal = match (self.size, self.options.reserved_percent, self.options.block_bytes) {
            (Some(Size::Fitted(Free::Percent(share))), ..) if share > Free::PERCENT_MAX => {
                "at most 90% can be left free"
            }
            (_, Some(51..), _) => "at most 50% can be reserved",
            (.., Some(bytes)) if ![1024, 2048, 4096].contains(&bytes) && !is_fat => {
                "the block size must be 1024, 2048 or 4096"
            }
            _ if self.sources.spellings.iter().filter(|it| it.as_os_str() == "-").count() > 1 => {
                "stdin can be only one of the sources"
            }
            _ => return Ok(()),
        };
        Err(Error::invalid(refusal))
    }

    fn build(&self, servers: &mut SourceServers<'_>) -> io::Result<()> {
        let mut contents =
            ImageContents::new(&self.monitor, vec![MountPoint::root(self.root_owned)]);
        if !self.sources.add_to(&mut contents, b"", servers)? && self.sources.platform.is_some() {
            return Err(Sources::unused_platform().into());
        }
        let mut target = Target::open(self)?;
        target.describe_to(&mut contents.context)?;
        let size = self.size.unwrap_or(match target.old_bytes() {
            Some(bytes) if target.is_in_place() => Size::Bytes(bytes),
            _ if !self.sources.spellings.is_empty() => Size::Fitted(Free::Bytes(0)),
            Some(bytes @ 1..) => Size::Bytes(bytes),
            _ => Size::Bytes(self.options.family.usual_bytes()),
        });
        // In place there is no way back, so a damaged archive has to show before the first write.
        // Otherwise a given size spares the measuring, unless the usual inodes turn out too few.
        let is_measured =
            matches!(size, Size::Fitted(_)) || target.is_in_place() || self.may_have_fixed_root();
        contents.context.may_start_over = !is_measured && self.options.inodes.is_none();
        let tree = if is_measured {
            self.measure(&mut contents)?
        } else {
            contents.prepare(None).map(|()| Measure::default())?
        };
        let plan = self.plan(size, tree, &target)?;
        self.write_empty(&mut target, &plan)?;
        if !self.is_to_be_filled() {
            return target.keep().map_err(io::Error::from);
        }
        let mut filled = self.fill(&mut target, &mut contents);
        if matches!(filled, Ok(Filled::OutOfInodes(_))) && contents.context.may_start_over {
            filled =
                self.start_over(&mut target, &mut contents, size).transpose().unwrap_or(filled);
        }
        let (error, left) = match filled {
            Ok(Filled::Whole) => return target.keep().map_err(io::Error::from),
            Ok(Filled::OutOfInodes(error) | Filled::Failed(error))
                if libfs::errno(&error) == Some(libc::ENOSPC) && !target.would_replace() =>
            {
                (error, target.keep().map(|()| "is clean, but incomplete"))
            }
            Ok(Filled::OutOfInodes(error) | Filled::Failed(error)) | Err(error) => {
                (error, target.abandon())
            }
        };
        let (failure, name) = (Error::from(with_limit(error)), printable(&self.image));
        let left = left.map_or_else(|fault| fault.to_string(), |left| format!("{name} {left}"));
        Err(Error::new(failure.errno(), format_args!("{failure}; {left}")).into())
    }

    /// Such a root must be made large enough for the sources.
    fn may_have_fixed_root(&self) -> bool {
        matches!(self.options.family, Family::Fat(width) if width != Some(Width::Fat32))
    }

    fn measure(&self, contents: &mut ImageContents) -> io::Result<Measure> {
        let mut meter = self.options.meter();
        contents.prepare(Some(&mut |_, _, entry| meter.add_entry(entry)))?;
        Ok(meter.measure())
    }

    fn plan(&self, size: Size, tree: Measure, target: &Target<'_>) -> io::Result<Plan> {
        let room = match size {
            Size::Bytes(bytes) if tree.data_bytes > bytes => {
                let needed = tree.data_bytes;
                let cause =
                    format_args!("{needed} bytes of files would run out of blocks in {bytes}");
                Err(Error::new(Errno::ENOSPC, cause))
            }
            _ => Ok(size.room(tree)),
        };
        let (sector_bytes, start_bytes) = (target.sector_bytes(), target.start_bytes());
        let options = MkfsOptions { sector_bytes, start_bytes, ..self.options.clone() };
        let plan = room.and_then(|room| Plan::new(&options, room));
        plan.map_err(|error| io::Error::from(about(printable(&self.image), error)))
    }

    fn write_empty(&self, target: &mut Target<'_>, plan: &Plan) -> io::Result<()> {
        let job = Job::new(&self.monitor, Stage::Copying);
        let written =
            target.format(plan, self.options.epoch.is_some(), &|| job.check_interrupt().is_err());
        written
            .map_err(|error| job.check_interrupt().err().map_or(io::Error::from(error), Into::into))
    }

    /// Tries again with as many inodes as the sources need. `None` if that cannot help.
    fn start_over(
        &self,
        target: &mut Target<'_>,
        contents: &mut ImageContents,
        size: Size,
    ) -> io::Result<Option<Filled>> {
        match self.measure(contents).and_then(|tree| self.plan(size, tree, target)) {
            Ok(plan) => {
                self.write_empty(target, &plan).and_then(|()| self.fill(target, contents)).map(Some)
            }
            Err(error) if libfs::errno(&error) == Some(libc::EINTR) => Err(error),
            Err(_) => Ok(None),
        }
    }

    fn fill(&self, target: &mut Target<'_>, contents: &mut ImageContents) -> io::Result<Filled> {
        if !services::can_share_image() {
            target.let_go()?;
        }
        let (opened, (image, part)) = (target.opened(), target.location());
        let options = Options { building: true, epoch: self.options.epoch, ..Options::default() };
        let (cache_bytes, allow_backing) = (self.cache_bytes, self.sources.allow_backing);
        let config = Config {
            part,
            allow_backing,
            opened,
            cache_bytes,
            options,
            ..Config::new(image, crate::process::log::stderr())
        };
        let services = Services::start(config, self.program.as_deref())?;
        let is_out_of_inodes = || services.session.volume("/").is_ok_and(|it| it.free_inodes <= 1);
        let filled = match contents.fill(&[Some(&services.session)]) {
            Ok(()) => Filled::Whole,
            Err(error) if libfs::errno(&error) == Some(libc::ENOSPC) && is_out_of_inodes() => {
                Filled::OutOfInodes(error)
            }
            Err(error) => Filled::Failed(error),
        };
        if matches!(filled, Filled::Whole) {
            warn_of_pitfalls(&self.monitor, &self.options, &services.session);
        }
        services.stop().map(|()| filled)
    }
}

/// Warns of what would keep a volume that has just been filled from booting.
pub(crate) fn warn_of_pitfalls(monitor: &Monitor<'_>, options: &MkfsOptions, session: &Session) {
    let has = |path: &[u8]| session.exists(Path::new(OsStr::from_bytes(path))).is_ok_and(|it| it);
    let labelled = [b"/", options.label.as_deref().unwrap_or_default()].concat();
    let (path, what) = match options.family {
        // xv6's Makefile builds `_init`, and its own mkfs drops the underscore.
        Family::Xv6(_) if has(b"/_init") && !has(b"/init") => (
            &b"/_init"[..],
            "xv6 boots /init; keelfs keeps names as they are, so drop the programs' underscores",
        ),
        Family::Fat(_) if labelled != b"/" && has(&labelled) => (
            &labelled[..],
            "the label has this name too, which hides it from a Raspberry Pi's firmware",
        ),
        _ => return,
    };
    Job::new(monitor, Stage::Copying).warn(path, what);
}

/// Adds the limit of the process to an error that one has caused.
pub(crate) fn with_limit(error: io::Error) -> io::Error {
    let failure = Error::from(error);
    let plain = Error::new(failure.errno(), &failure);
    match name_limit(plain.clone()) {
        named if named == plain => failure.into(),
        named => io::Error::from(named),
    }
}
