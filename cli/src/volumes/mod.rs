//! The volumes of one disk as one tree: a suite for each, over one opened image.
//!
//! The root's suite starts first, since the fstab and the mount points are in it. The others are
//! joined to it one by one, before any client but our own is let in.

mod args;
mod fstab;
mod plan;
mod root;
mod watch;

use std::ffi::OsString;
use std::ops::Deref;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::Arc;

pub(crate) use args::{MountArg, VolumeOptions};
use fstab::{Fstab, components};
use keelfs_base::{Errno, Error, Printable, Result, about, printable};
use keelfs_client::Connected;
use keelfs_client::mounts::find_mount_point;
use keelfs_image::{Extent, Image, Part};
use keelfs_sandbox::Sandbox;
use keelfs_supervisor::{Config, Handle, ServedFormats, Suite};
use keelfs_wire::admin::{Mount, MountPoint, Status};
use libfs::{Session, SessionOptions};
use plan::Wanted;
use watch::Watch;

use crate::info::read_partitions;

/// A volume other than the root.
pub(crate) struct Joined {
    pub suite: Handle,
    pub partition: u32,
    /// From the root, relative, and without symlinks.
    pub directory: PathBuf,
}

/// Which volumes were joined, and where.
pub(crate) struct Tree {
    /// The root's comes first.
    pub extents: Vec<Extent>,
    /// They give the same tree again, whatever has become of the fstab.
    pub mounts: VolumeOptions,
}

/// It has the methods of the root's suite. Dropping it shuts all down.
pub(crate) struct Volumes {
    /// First, since its last look needs the servers.
    watch: Option<Watch>,
    root: Suite,
    /// Each comes after the one that holds its mount point.
    pub joined: Vec<Joined>,
}

impl Volumes {
    pub fn start(mut config: Config, options: &VolumeOptions) -> Result<Self> {
        let as_root = options.mounts.iter().find(|it| components(&it.directory).is_empty());
        let opened = match (config.part, as_root) {
            (Part::Automatic, Some(mount)) => {
                config.part = Part::Partition(mount.partition);
                None
            }
            (Part::Automatic, None) if options.are_given() => Some(root::open(&config, options)?),
            _ => None,
        };
        let root = Suite::start(Config { opened: opened.map(Arc::new), ..config.clone() })?;
        let mut volumes = Self { watch: None, root, joined: Vec::new() };
        let (mut fstab, has_others) = (None, volumes.image()?.layout().partitions.len() > 1);
        if options.are_given() {
            let joined = volumes.join_all(&config, options);
            fstab = joined.map_err(|error| error.about(printable(&config.image)))?;
        }
        if has_others && !config.options.read_only {
            // A warning is no reason to fail.
            volumes.watch = volumes.start_watch(&config, fstab).ok().flatten();
        }
        Ok(volumes)
    }

    /// `Ok` means that every volume is durable and clean, and the image unlocked. The status is
    /// the root's, with the counters of all.
    pub fn stop(mut self) -> Result<Status> {
        self.watch = None;
        let mut status = self.root.stop()?;
        for joined in &self.joined {
            let counters = joined.suite.stop()?.counters;
            status.counters.iter_mut().zip(counters).for_each(|(sum, it)| sum.1 += it.1);
        }
        Ok(status)
    }

    /// Stops looking for writes that a mount would hide. Returns the warning, if there was one.
    pub fn end_watch(&mut self) -> Option<String> {
        self.watch.take()?.end()
    }

    pub fn tree(&self) -> Result<Tree> {
        let suites = [&*self.root].into_iter().chain(self.joined.iter().map(|it| &it.suite));
        let extents = suites.map(|it| Ok(it.image()?.volume())).collect::<Result<_>>()?;
        let mounts = self.joined.iter().map(|it| MountArg {
            partition: it.partition,
            directory: [b"/", it.directory.as_os_str().as_encoded_bytes()].concat(),
        });
        Ok(Tree { extents, mounts: VolumeOptions { fstab: false, mounts: mounts.collect() } })
    }

    /// It sees the volumes that have been joined so far.
    pub fn session(&self) -> Result<Session> {
        Ok(crate::services::connect(&self.root, &SessionOptions::new())?)
    }

    fn start_watch(&self, config: &Config, fstab: Option<Fstab>) -> Result<Option<Watch>> {
        let session = crate::services::observe(&self.root)?;
        let fstab = if fstab.is_some() { fstab } else { Fstab::read(&session)? };
        Watch::start(&self.root, config, &session, fstab.unwrap_or_default())
    }

    /// Returns the fstab, if it has read one.
    fn join_all(&mut self, config: &Config, options: &VolumeOptions) -> Result<Option<Fstab>> {
        let fstab = if options.fstab { Fstab::read(&self.session()?)? } else { None };
        if options.fstab && fstab.is_none() {
            slog::warn!(config.log, "--fstab: the root has no {}", fstab::PATH);
        }
        let image = self.image()?;
        let partitions =
            read_partitions(&image.sibling(&config.image, true)?, &Sandbox::OwnProgram)?;
        let root =
            partitions.iter().find(|it| it.offset == image.volume_offset()).map(|it| it.number);
        let none = Fstab::default();
        let lines = fstab.as_ref().unwrap_or(&none);
        for wanted in plan::plan(&options.mounts, lines, (&partitions, root), &config.log)? {
            let subject = format!("{}: {}", wanted.origin, Printable(&wanted.directory));
            match self.find_point(&wanted.directory) {
                Ok(point) => self
                    .join(config, &image, &wanted, point)
                    .map_err(|it| it.about(&wanted.origin))?,
                Err(error) if wanted.nofail => {
                    slog::warn!(config.log, "{subject}: {error}; nothing is mounted there");
                }
                Err(error) => return Err(about(subject, error)),
            }
        }
        Ok(fstab)
    }

    fn find_point(&self, directory: &[u8]) -> Result<MountPoint> {
        let session = self.session()?;
        let point = find_mount_point(session.connection(), directory)?;
        let mounts = session.connection().mounts.mounts.iter();
        let mut taken = mounts.map(|it| &it.point.path[..]).chain([&b"/"[..]]);
        match taken.find(|it| components(it).starts_with(&components(&point.path))) {
            Some(taken) => {
                let cause = format_args!("it would cover the volume at {}", Printable(taken));
                Err(Error::new(Errno::EBUSY, cause))
            }
            None => Ok(point),
        }
    }

    fn join(
        &mut self,
        config: &Config,
        root: &Image,
        wanted: &Wanted,
        point: MountPoint,
    ) -> Result<()> {
        let Wanted { partition, read_only, .. } = *wanted;
        let mut image = root.sibling(&config.image, read_only)?;
        // This refuses partitions that overlap. Only the root can be something else.
        image.choose::<ServedFormats>(Part::Partition(partition))?;
        if image.volume().overlaps(root.volume()) {
            return Err(Error::invalid(format_args!(
                "partition {partition} overlaps the root volume"
            )));
        }
        let mut name = config.image.clone().into_os_string();
        name.push(format!(":{partition}"));
        let mut config = Config {
            image: name.into(),
            opened: Some(Arc::new(image)),
            is_joined: true,
            log: crate::process::log::stderr_with_prefix(format!("{}: ", Printable(&point.path))),
            ..config.clone()
        };
        config.options.read_only |= read_only;
        let suite = Suite::start(config)?;
        let root =
            crate::services::connect(&suite, &SessionOptions::new())?.connection().volume()?.root;
        let directory = OsString::from_vec(components(&point.path).join(&b'/')).into();
        self.joined.push(Joined { suite: suite.handle(), partition, directory });
        self.root.join(suite, Mount { partition, root, point })
    }
}

impl Deref for Volumes {
    type Target = Suite;

    fn deref(&self) -> &Suite {
        &self.root
    }
}
