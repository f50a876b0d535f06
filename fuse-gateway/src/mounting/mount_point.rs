//! Where a mount is, and how it is told from whatever else may be there by the time it ends.
//!
//! A file system's device number is its own for as long as its connection lives. So a mount is
//! ours if it has our number, and the connection is still alive after that has been seen.

use std::ffi::OsString;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use keelfs_base::{DeviceId, Errno, Error, Printable, Result};
use nix::fcntl::OFlag;
use nix::mount::{MntFlags, MsFlags, umount2};
use nix::sys::stat::Mode;
use nix::unistd::{getegid, geteuid};
use serde::{Deserialize, Serialize};

use super::{helper, table};
use crate::kernel::device::Device;

const DEVICE: &str = "/dev/fuse";
/// What fusermount3 calls the flags that it takes.
const FLAG_NAMES: [(MsFlags, &str); 7] = [
    (MsFlags::MS_RDONLY, "ro"),
    (MsFlags::MS_NOSUID, "nosuid"),
    (MsFlags::MS_NODEV, "nodev"),
    (MsFlags::MS_NOEXEC, "noexec"),
    (MsFlags::MS_NOATIME, "noatime"),
    (MsFlags::MS_SYNCHRONOUS, "sync"),
    (MsFlags::MS_DIRSYNC, "dirsync"),
];

pub struct Options {
    /// What `mount` and `df` show.
    pub source: String,
    pub flags: MsFlags,
    /// Options of the kernel's FUSE, such as `allow_other`.
    pub words: Vec<String>,
}

/// For a process with the right to mount. `EPERM` if it has none.
pub fn mount_directly(directory: &Path, options: &Options) -> Result<Device> {
    let device = File::options().read(true).write(true).open(DEVICE).map_err(|error| {
        let error = Error::from(error);
        Error::new(error.errno(), format_args!("{DEVICE}: {error}"))
    })?;
    let (descriptor, uid, gid) = (device.as_raw_fd(), geteuid(), getegid());
    let fixed =
        format!("fd={descriptor},rootmode={:o},user_id={uid},group_id={gid}", libc::S_IFDIR);
    let data = [&[fixed], &options.words[..]].concat().join(",");
    nix::mount::mount(
        Some(&*options.source),
        directory,
        Some(table::TYPE),
        options.flags,
        Some(&*data),
    )?;
    Ok(OwnedFd::from(device).into())
}

pub fn mount(directory: &Path, options: &Options) -> Result<(Device, MountPoint)> {
    let helper = helper::find();
    let device = match (mount_directly(directory, options), &helper) {
        (Err(error), Some(helper)) if matches!(error.errno(), Errno::EPERM | Errno::EACCES) => {
            let flags = FLAG_NAMES.iter().filter(|(flag, _)| options.flags.contains(*flag));
            let mut words = Vec::from_iter(flags.map(|(_, name)| name.to_string()));
            let source = options.source.replace('\\', "\\\\").replace(',', "\\,");
            words.extend([format!("fsname={source}"), "subtype=keelfs".into()]);
            let given = helper::mount(
                helper,
                directory,
                &[words, options.words.clone()].concat().join(","),
            );
            // If the device is what is missing, that is the cause.
            given.map_err(|refusal| if error.cause().is_some() { error } else { refusal })?.into()
        }
        (Err(error), None) if error.errno() == Errno::EPERM => {
            let cause =
                "a user who is not root needs fusermount3 (Debian: fuse3), or `keelfs exec`";
            return Err(Error::new(Errno::EPERM, cause));
        }
        (outcome, _) => outcome?,
    };
    let identity = identify(directory).inspect_err(|_| drop(unmount(directory, true)))?;
    let helper = helper.map(PathBuf::into_os_string);
    Ok((device, MountPoint { directory: directory.into(), identity, helper }))
}

/// Unmounts whatever is on `directory`.
pub fn unmount(directory: &Path, is_lazy: bool) -> Result<()> {
    let flags = if is_lazy { MntFlags::MNT_DETACH } else { MntFlags::empty() };
    match (umount2(directory, flags | MntFlags::UMOUNT_NOFOLLOW), helper::find()) {
        (Err(Errno::EPERM), Some(helper)) => helper::unmount(&helper, directory, is_lazy),
        (outcome, _) => Ok(outcome?),
    }
}

/// The device number of the file system at `directory`, which need not be answering.
pub fn identify(directory: &Path) -> Result<DeviceId> {
    open_root(directory).map(|(_, identity)| identity)
}

fn open_root(directory: &Path) -> Result<(OwnedFd, DeviceId)> {
    let root = nix::fcntl::open(
        directory,
        OFlag::O_PATH | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC,
        Mode::empty(),
    )?;
    let identity = table::device_of(root.as_fd())?;
    Ok((root, identity))
}

#[derive(Clone, Serialize, Deserialize)]
pub struct MountPoint {
    directory: OsString,
    pub identity: DeviceId,
    /// A gateway has no `PATH` to look for it in.
    helper: Option<OsString>,
}

/// The places where a file system was found, each held so that no other can take its number.
pub struct Found {
    roots: Vec<(PathBuf, OwnedFd)>,
    /// A place where another file system lies on top of it.
    covered: Option<PathBuf>,
    mount_point: MountPoint,
}

impl MountPoint {
    /// It may have been moved, bound to other places, or unmounted lazily.
    pub fn find(&self, device: &Device) -> Found {
        let listed = table::read().map(|all| {
            all.into_iter().filter(|it| it.device == self.identity).map(|it| it.directory).collect()
        });
        let is_listed = listed.is_ok();
        let mut found = Found { roots: Vec::new(), covered: None, mount_point: self.clone() };
        for place in listed.unwrap_or_else(|_| vec![PathBuf::from(&self.directory)]) {
            match open_root(&place) {
                Ok((root, identity)) if identity == self.identity => {
                    found.roots.push((place, root))
                }
                _ => found.covered = Some(place).filter(|_| is_listed),
            }
        }
        if !device.is_connected() {
            (found.roots, found.covered) = (Vec::new(), None);
        }
        found
    }
}

impl Found {
    /// Fails the requests that a gateway which is stuck in dying has taken. Without root, that
    /// needs the kernel's `fusectl`.
    pub fn abort(&self) {
        if let Some((_, root)) = self.roots.first() {
            let number = self.mount_point.identity.minor;
            if std::fs::write(format!("/sys/fs/fuse/connections/{number}/abort"), "1").is_err() {
                let _ = umount2(&*through_proc(root), MntFlags::MNT_FORCE);
            }
        }
    }

    /// Detaches them, though programs may still be using them. Says whether there were any.
    pub fn remove(self) -> Result<bool> {
        for (place, root) in self.roots.iter().rev() {
            let by_name = |errno| match errno {
                Errno::ENOENT => umount2(place, MntFlags::MNT_DETACH | MntFlags::UMOUNT_NOFOLLOW),
                _ => Err(errno),
            };
            match (
                umount2(&*through_proc(root), MntFlags::MNT_DETACH).or_else(by_name),
                &self.mount_point.helper,
            ) {
                // Someone else was quicker.
                (Ok(()) | Err(Errno::EINVAL), _) => {}
                (Err(Errno::EPERM), Some(helper)) => helper::unmount(helper.as_ref(), place, true)?,
                (Err(errno), _) => return Err(errno.into()),
            }
        }
        if let Some(place) = self.covered {
            let place = Printable(place.as_os_str().as_bytes());
            return Err(Error::new(
                Errno::EBUSY,
                format_args!("another file system is mounted over it at {place}"),
            ));
        }
        Ok(!self.roots.is_empty())
    }
}

fn through_proc(file: &OwnedFd) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}
