//! What `--chroot` adds to the image for as long as the program runs: /proc, a small /dev, and
//! what is bound in from the host.

use std::ffi::OsString;
use std::fs::{self, File, Metadata, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use keelfs_base::{Errno, Error, Result, about, printable};
use nix::NixPath;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::unistd::fchdir;

use super::binds::Bind;
use super::resolve::resolve;
use crate::process::streams::complain;

/// The host's own, since a user namespace can make none. No disk is among them.
const DEVICES: [&str; 6] = ["null", "zero", "full", "random", "urandom", "tty"];
const LINKS: [(&str, &str); 5] = [
    ("fd", "/proc/self/fd"),
    ("stdin", "/proc/self/fd/0"),
    ("stdout", "/proc/self/fd/1"),
    ("stderr", "/proc/self/fd/2"),
    ("ptmx", "pts/ptmx"),
];

/// Dropping it removes the mount points that the image did not have.
#[derive(Default)]
pub(super) struct Mounts {
    pub proc: Option<PathBuf>,
    made: Vec<Made>,
}

/// A mount point, or a directory on the way to one. The program may move its parent, and put a
/// symlink in that place, so it has no path.
struct Made {
    parent: File,
    name: OsString,
    /// A program that changes these wants it to stay.
    access: Option<[u32; 3]>,
}

fn access_of(file: &Metadata) -> [u32; 3] {
    [file.uid(), file.gid(), file.mode()]
}

impl Mounts {
    pub fn prepare(root: &Path, binds: &[Bind]) -> Result<Self> {
        let mut this = Self::default();
        this.proc = this.system_directory(root, "proc");
        if let Some(dev) = this.system_directory(root, "dev") {
            fill_dev(&dev).map_err(|error| about("cannot provide /dev", error))?;
        }
        // A folder of the host may hold the image's own mount. A copy of that would keep the mount
        // points in use.
        let set_propagation = |flags| mount(None::<&str>, root, None::<&str>, flags, None::<&str>);
        set_propagation(MsFlags::MS_UNBINDABLE)?;
        for it in binds {
            let (host, place) = (printable(&it.host), printable(&it.place));
            this.bind(root, it)
                .map_err(|error| error.about(format_args!("cannot show {host} at {place}")))?;
        }
        set_propagation(MsFlags::MS_PRIVATE)?;
        Ok(this)
    }

    /// A symbolic link there would lead out of the image.
    fn system_directory(&mut self, root: &Path, name: &str) -> Option<PathBuf> {
        let path = root.join(name);
        let provided = self.provide(&path, true);
        provided
            .map_err(|error| complain(format_args!("there will be no /{name}: {error}")))
            .ok()?;
        Some(path)
    }

    fn bind(&mut self, root: &Path, wanted: &Bind) -> Result<()> {
        let Bind { host, place, is_read_only, covers_symlink } = wanted;
        let path = match place.parent().zip(place.file_name()).filter(|_| *covers_symlink) {
            Some((directory, name)) => resolve(root, directory)?.join(name),
            None => resolve(root, place)?,
        };
        if path == root {
            return Err(Error::invalid("it would cover the whole image"));
        } else if path.parent().is_some_and(|it| it.starts_with(root.join("proc"))) {
            return Err(Error::invalid("the program's /proc would cover it"));
        }
        let way = Vec::from_iter(path.ancestors().skip(1).take_while(|it| *it != root));
        way.into_iter().rev().try_for_each(|directory| self.provide(directory, true))?;
        self.provide(&path, host.is_dir())?;
        if path.is_symlink() {
            // mount(2) would follow its name.
            let flags = libc::O_PATH | libc::O_NOFOLLOW;
            let link = File::options().read(true).custom_flags(flags).open(&path)?;
            bind(host, format!("/proc/self/fd/{}", link.as_raw_fd()).as_ref())?;
        } else {
            bind(host, &path)?;
        }
        if *is_read_only { make_read_only(&path) } else { Ok(()) }
    }

    /// Makes a directory, or else an empty file, unless something of that kind is there.
    fn provide(&mut self, path: &Path, is_directory: bool) -> Result<()> {
        match path.symlink_metadata() {
            Ok(found) if found.is_dir() == is_directory => return Ok(()),
            Ok(_) => return Err(if is_directory { Errno::ENOTDIR } else { Errno::EISDIR }.into()),
            Err(_) => {}
        }
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::EINVAL)?;
        let parent = File::open(parent)?;
        let make =
            || if is_directory { fs::create_dir(path) } else { File::create_new(path).map(drop) };
        unnoticed(&parent, make).map_err(|error| about("cannot make a mount point", error))?;
        // Whatever the umask, every user may pass. FAT has no modes.
        let inherited = path.metadata().map_or(0, |it| it.mode() & libc::S_ISGID);
        let _ = fs::set_permissions(path, Permissions::from_mode(0o755 | inherited));
        let access = path.metadata().ok().as_ref().map(access_of);
        self.made.push(Made { parent, name: name.into(), access });
        Ok(())
    }
}

impl Drop for Mounts {
    fn drop(&mut self) {
        for made in self.made.iter().rev() {
            match made.remove().map_err(Error::from) {
                Err(error) if !matches!(error.errno(), Errno::ENOENT | Errno::ENOTEMPTY) => {
                    let name = printable(made.name.as_ref());
                    complain(about(format_args!("cannot remove the mount point {name}"), error));
                }
                _ => {}
            }
        }
    }
}

impl Made {
    /// What the program has put there stays. This changes the working directory.
    fn remove(&self) -> io::Result<()> {
        fchdir(&self.parent)?;
        let name = Path::new(&self.name);
        while umount2(name, MntFlags::MNT_DETACH | MntFlags::UMOUNT_NOFOLLOW).is_ok() {}
        unnoticed(&self.parent, || match name.symlink_metadata()? {
            found if self.access.is_some_and(|it| it != access_of(&found)) => Ok(()),
            found if found.is_dir() => fs::remove_dir(name),
            found if found.is_file() && found.len() == 0 => fs::remove_file(name),
            _ => Ok(()),
        })
    }
}

/// Changes a directory, and leaves its time of modification as it was.
fn unnoticed(directory: &File, change: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let modified = directory.metadata()?.modified()?;
    change().map(|()| drop(directory.set_modified(modified)))
}

/// With the mounts below it, which a remount would leave as they are.
#[allow(unsafe_code)]
fn make_read_only(path: &Path) -> Result<()> {
    let change = libc::mount_attr {
        attr_set: libc::MOUNT_ATTR_RDONLY,
        attr_clr: 0,
        propagation: 0,
        userns_fd: 0,
    };
    let (call, size) = (libc::SYS_mount_setattr, size_of_val(&change));
    // SAFETY: the kernel reads a C string, and a structure of the size that it is told.
    let outcome = path.with_nix_path(|path| unsafe {
        libc::syscall(
            call,
            libc::AT_FDCWD,
            path.as_ptr(),
            libc::AT_RECURSIVE,
            &raw const change,
            size,
        )
    })?;
    match Errno::result(outcome) {
        Err(Errno::ENOSYS) => Err(Error::unsupported("a read-only bind needs Linux 5.12")),
        outcome => Ok(outcome.map(drop)?),
    }
}

fn bind(from: &Path, to: &Path) -> nix::Result<()> {
    mount(Some(from), to, None::<&str>, MsFlags::MS_BIND | MsFlags::MS_REC, None::<&str>)
}

fn fill_dev(dev: &Path) -> Result<()> {
    let new =
        |kind, at: &Path, data| mount(Some(kind), at, Some(kind), MsFlags::MS_NOSUID, Some(data));
    new("tmpfs", dev, "mode=755")?;
    for name in DEVICES {
        let host = Path::new("/dev").join(name);
        if host.exists() {
            File::create(dev.join(name))?;
            bind(&host, &dev.join(name))?;
        }
    }
    LINKS.iter().try_for_each(|(name, target)| symlink(target, dev.join(name)))?;
    let (shm, pts) = (dev.join("shm"), dev.join("pts"));
    fs::create_dir(&shm).and(fs::create_dir(&pts))?;
    new("tmpfs", &shm, "mode=1777")?;
    // Without it, programs only lack terminals of their own.
    let _ = new("devpts", &pts, "newinstance,ptmxmode=666,mode=620");
    Ok(())
}

/// For init, whose namespace of processes it then shows. A container may hide parts of its own
/// /proc, and then allows no new one.
pub(super) fn mount_proc(at: &Path) -> nix::Result<()> {
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
    mount(Some("proc"), at, Some("proc"), flags, None::<&str>)
        .or_else(|_| bind(Path::new("/proc"), at))
}
