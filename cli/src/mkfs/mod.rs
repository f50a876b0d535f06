//! Making an image: measure the sources, write an empty volume, and have the servers fill it.

mod options;
mod plan;
mod promise;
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
use transfer::internal::{Body, ImageContents, Job};
use transfer::{Source, Stage};

use crate::services::{self, Services};
use options::Size;
pub use options::{Format, Free, Mkfs};
use plan::{Family, Holding, Measure, Plan, Room};
use target::Target;

/// Another image is read once, in order, and its cache counts against the same limit on memory.
const SOURCE_CACHE_BYTES: usize = 16 << 20;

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
        let mut other_images = Vec::new();
        self.build(&mut other_images).map_err(with_limit)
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
            _ if self.sources.iter().filter(|it| it.as_os_str() == "-").count() > 1 => {
                "stdin can be only one of the sources"
            }
            _ => return Ok(()),
        };
        Err(Error::invalid(refusal))
    }

    fn build(&self, other_images: &mut Vec<Services>) -> io::Result<()> {
        let table = self.device_table.as_deref().map(|path| (path, self.device_table_format));
        let contexts = self.file_contexts.as_deref();
        let mut contents =
            ImageContents::new(&self.monitor, self.open_sources(other_images)?, table, contexts)?;
        let mut target = Target::open(self)?;
        contents.root_owned = self.root_owned;
        target.describe_to(&mut contents.context)?;
        let size = self.size.unwrap_or(match target.old_bytes() {
            Some(bytes) if target.is_in_place() => Size::Bytes(bytes),
            _ if !self.sources.is_empty() => Size::Fitted(Free::Bytes(0)),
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

    fn open_sources(&self, other_images: &mut Vec<Services>) -> io::Result<Vec<Source>> {
        let mut open = |spelling: &Path| {
            let image = spelling.as_os_str().as_bytes().strip_prefix(b"image:");
            let Some(image) = image.filter(|_| spelling.symlink_metadata().is_err()) else {
                return Source::open(spelling);
            };
            let mut config = Config::new(OsStr::from_bytes(image), crate::process::log::stderr());
            (config.options.read_only, config.cache_bytes) =
                (true, self.cache_bytes.min(SOURCE_CACHE_BYTES));
            config.allow_backing = self.allow_backing;
            let services = Services::start(config, self.program.as_deref())?;
            let source = Source::image(&services.session, spelling);
            other_images.push(services);
            source
        };
        let mut sources = self.sources.iter().map(|it| open(it)).collect::<io::Result<Vec<_>>>()?;
        if let Some(platform) = &self.platform
            && !sources.iter_mut().fold(false, |any, source| source.choose_platform(platform) | any)
        {
            return Err(
                Error::invalid("a platform is given, but no source is a container image").into()
            );
        }
        Ok(sources)
    }

    fn measure(&self, contents: &mut ImageContents) -> io::Result<Measure> {
        let mut meter = self.options.meter();
        contents.prepare(Some(&mut |entry| {
            let holding = match &entry.body {
                Body::File { size, runs } => Holding::File { size: *size, runs },
                Body::Directory => Holding::Directory,
                Body::Symlink(target) => Holding::Symlink { target_bytes: target.len() },
                Body::HardLink(_) => Holding::HardLink,
                Body::Special(..) => Holding::Nothing,
            };
            // An ACL's text is longer than its attribute.
            let acls = entry.metadata.names.iter().flat_map(|names| &names.acls);
            let xattrs = entry.metadata.xattrs.iter().chain(acls);
            meter.add(&entry.path, holding, xattrs.map(|it| [&it.name[..], &it.value]));
        }))?;
        Ok(meter.measure())
    }

    fn plan(&self, size: Size, tree: Measure, target: &Target<'_>) -> io::Result<Plan> {
        let room = match size {
            Size::Fitted(Free::Bytes(bytes)) => {
                Ok(Room::For(tree, plan::Free { bytes, percent: 0 }))
            }
            Size::Fitted(Free::Percent(percent)) => {
                Ok(Room::For(tree, plan::Free { bytes: 0, percent }))
            }
            Size::Bytes(bytes) if tree.data_bytes > bytes => {
                let needed = tree.data_bytes;
                let cause =
                    format_args!("{needed} bytes of files would run out of blocks in {bytes}");
                Err(Error::new(Errno::ENOSPC, cause))
            }
            Size::Bytes(bytes) => {
                Ok(Room::Bytes { bytes, inodes: tree.inodes, root_slots: tree.fat.root_slots })
            }
        };
        let (sector_bytes, start_bytes) = (target.sector_bytes(), target.start_bytes());
        let options = plan::MkfsOptions { sector_bytes, start_bytes, ..self.options.clone() };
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
        let Self { cache_bytes, allow_backing, .. } = *self;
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
        let filled = match contents.fill(&services.session) {
            Ok(()) => Filled::Whole,
            Err(error) if libfs::errno(&error) == Some(libc::ENOSPC) && is_out_of_inodes() => {
                Filled::OutOfInodes(error)
            }
            Err(error) => Filled::Failed(error),
        };
        match (&filled, self.options.family) {
            (Filled::Whole, Family::Xv6(_)) => self.warn_of_underscores(&services.session),
            (Filled::Whole, Family::Fat(_)) => self.warn_of_label(&services.session),
            _ => {}
        }
        services.stop().map(|()| filled)
    }

    fn warn_of_label(&self, session: &Session) {
        let Some(label) = self.options.label.as_ref().filter(|it| !it.is_empty()) else { return };
        let path = [b"/", &label[..]].concat();
        if session.exists(Path::new(OsStr::from_bytes(&path))).is_ok_and(|it| it) {
            let what = "the label has this name too, which hides it from a Raspberry Pi's firmware";
            Job::new(&self.monitor, Stage::Copying).warn(&path, what);
        }
    }

    /// xv6's Makefile builds `_init`, and its own mkfs drops the underscore.
    fn warn_of_underscores(&self, session: &Session) {
        if session.exists("/_init").is_ok_and(|it| it)
            && session.exists("/init").is_ok_and(|it| !it)
        {
            let what = "xv6 boots /init; keelfs keeps names as they are, so drop the programs' underscores";
            Job::new(&self.monitor, Stage::Copying).warn(b"/_init", what);
        }
    }
}

/// Adds the limit of the process to an error that one has caused.
fn with_limit(error: io::Error) -> io::Error {
    let failure = Error::from(error);
    let plain = Error::new(failure.errno(), &failure);
    match name_limit(plain.clone()) {
        named if named == plain => failure.into(),
        named => io::Error::from(named),
    }
}
