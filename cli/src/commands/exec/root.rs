//! What `--chroot` adds to the image for as long as the program runs: /proc and a small /dev.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use keelfs_base::{Errno, Error, Result, about};
use nix::mount::{MntFlags, MsFlags, mount, umount2};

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

/// The two directories. Dropping it unmounts them, and removes those that the image did not have.
#[derive(Default)]
pub(super) struct SystemMounts {
    pub proc: Option<PathBuf>,
    used: Vec<(PathBuf, bool)>,
}

impl SystemMounts {
    pub fn prepare(root: &Path) -> Result<Self> {
        let mut this = Self::default();
        this.proc = this.directory(root, "proc");
        if let Some(dev) = this.directory(root, "dev") {
            fill_dev(&dev).map_err(|error| about("cannot provide /dev", error))?;
        }
        Ok(this)
    }

    /// A symbolic link there would lead out of the image.
    fn directory(&mut self, root: &Path, name: &str) -> Option<PathBuf> {
        let path = root.join(name);
        let is_made = match path.symlink_metadata() {
            Ok(found) if found.is_dir() => Ok(false),
            Ok(_) => Err(Error::from(Errno::ENOTDIR)),
            Err(_) => unnoticed(&path, fs::create_dir).map(|()| true).map_err(Error::from),
        };
        let is_made = is_made
            .map_err(|error| complain(format_args!("there will be no /{name}: {error}")))
            .ok()?;
        self.used.push((path.clone(), is_made));
        Some(path)
    }
}

impl Drop for SystemMounts {
    fn drop(&mut self) {
        for (path, is_made) in &self.used {
            while umount2(path, MntFlags::MNT_DETACH | MntFlags::UMOUNT_NOFOLLOW).is_ok() {}
            if *is_made {
                let _ = unnoticed(path, fs::remove_dir);
            }
        }
    }
}

/// Makes or removes `path`, and leaves its parent's time of modification as it was.
fn unnoticed<'p>(path: &'p Path, change: fn(&'p Path) -> io::Result<()>) -> io::Result<()> {
    let parent = File::open(path.parent().unwrap_or(path))?;
    let modified = parent.metadata()?.modified()?;
    change(path).map(|()| drop(parent.set_modified(modified)))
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
