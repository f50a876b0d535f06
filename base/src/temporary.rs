//! Private folders for the moment: where they go, and clearing those that a kill has left.
//!
//! A [`Folder`] is called `keelfs-` and eight hexadecimal digits, and is both private and sticky,
//! which nobody else has a reason to make one. Its maker holds a `flock` on it, and the kernel
//! lets go of that however the process ends. So such a folder that can be locked is abandoned.

use std::ffi::{CStr, CString};
use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::dir::Dir;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;
use nix::sys::statfs::statfs;
use nix::unistd::{UnlinkatFlags, geteuid, unlinkat};

use crate::{Errno, Error, Result, printable};

const PREFIX: &str = "keelfs-";
const NAME_DIGITS: usize = 8;
const MODE: u32 = 0o1700;
/// Another try takes a name that is in use, or a clearing in the moment before the lock.
const TRIES: u32 = 100;
/// Of the 107 bytes of a socket's address, this leaves 18 for what is inside the folder.
const SOCKET_PLACE_MAX_BYTES: usize = 73;
/// Our folders hold two levels at most.
const DEPTH_MAX: u32 = 4;
/// So that a crowded `/tmp` cannot hold up a start for more than a few milliseconds.
const ENTRIES_MAX: usize = 20_000;
/// File systems on which a folder's lock is seen by all who see the folder. On a network's, it is not.
const LOCAL_FILE_SYSTEMS: [u32; 9] = [
    0x0102_1994, // tmpfs
    0x8584_58f6, // ramfs
    0x0000_ef53, // ext2, ext3, ext4
    0x5846_5342, // XFS
    0x9123_683e, // Btrfs
    0xf2f5_2010, // F2FS
    0x2fc1_2fc1, // ZFS
    0xca45_1a4e, // bcachefs
    0x794c_7630, // overlayfs
];

/// The place that is tried first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Prefer {
    /// On a busy disk, making a folder can take longer than the rest of a restart.
    Memory,
    Tmpdir,
}

/// Only its owner can enter it, under any umask. Dropping it removes it.
pub struct Folder {
    path: PathBuf,
    lock: File,
}

impl Folder {
    /// In `TMPDIR` and nowhere else, since that is where the user wants large files.
    pub fn for_large_files() -> Result<Self> {
        first_of([std::env::temp_dir()], Self::new_in)
    }

    /// With an absolute path that is short enough for the address of a socket inside it.
    pub fn for_socket(prefer: Prefer) -> Result<Self> {
        first_usable(prefer, |place| Self::new_in(&socket_place(place)?))
    }

    pub fn new_in(place: &Path) -> io::Result<Self> {
        for _ in 0..TRIES {
            let path = place.join(format!("{PREFIX}{:0NAME_DIGITS$x}", fastrand::u32(..)));
            match DirBuilder::new().mode(MODE).create(&path) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => continue,
                made => made?,
            }
            match claim(&path) {
                Ok(Some(lock)) => return Ok(Self { path, lock }),
                Ok(None) => {}
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => {
                    let _ = fs::remove_dir(&path);
                    return Err(error);
                }
            }
        }
        Err(Errno::EEXIST.into())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Makes it an ordinary folder, which nothing removes.
    pub fn keep(mut self) -> PathBuf {
        let _ = self.lock.set_permissions(Permissions::from_mode(MODE & 0o777));
        std::mem::take(&mut self.path)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if !self.path.as_os_str().is_empty() {
            remove(&self.path, &self.lock);
        }
    }
}

/// Locks a folder that was just made. `None` if another process took it for abandoned first.
fn claim(path: &Path) -> io::Result<Option<File>> {
    fs::set_permissions(path, Permissions::from_mode(MODE))?;
    let folder = open_folder(path)?;
    // Any other failure means a file system without locks, where nobody clears it either.
    let is_taken = matches!(folder.try_lock(), Err(TryLockError::WouldBlock));
    Ok((!is_taken && fs::symlink_metadata(path)?.ino() == folder.metadata()?.ino())
        .then_some(folder))
}

fn open_folder(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(folder_flags().bits()).open(path)
}

fn folder_flags() -> OFlag {
    OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC
}

/// The absolute path of `place`, unless a socket in a [`Folder`] there would have too long a one.
pub fn socket_place(place: &Path) -> io::Result<PathBuf> {
    let path = place.canonicalize()?;
    if path.as_os_str().len() > SOCKET_PLACE_MAX_BYTES {
        return Err(Errno::ENAMETOOLONG.into());
    }
    Ok(path)
}

fn places(prefer: Prefer) -> Vec<PathBuf> {
    let mut all = vec!["/dev/shm".into(), std::env::temp_dir(), "/tmp".into()];
    if prefer == Prefer::Tmpdir {
        all.rotate_left(1);
    }
    all.dedup();
    all.extend(std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from));
    all.push("/var/tmp".into());
    all
}

/// What `attempt` makes of the first place for temporary files that it does not fail in.
pub fn first_usable<T>(prefer: Prefer, attempt: impl Fn(&Path) -> io::Result<T>) -> Result<T> {
    first_of(places(prefer), attempt)
}

fn first_of<T>(
    places: impl IntoIterator<Item = PathBuf>,
    attempt: impl Fn(&Path) -> io::Result<T>,
) -> Result<T> {
    let (mut refusals, mut first_errno) = (String::new(), None);
    for place in places {
        match attempt(&place).map_err(Error::from) {
            Ok(made) => return Ok(made),
            Err(error) if error.is_shortage() => return Err(error),
            Err(error) => {
                first_errno.get_or_insert(error.errno());
                refusals += &format!("; {}: {error}", printable(&place));
            }
        }
    }
    let cause = format_args!("cannot make a temporary folder, so set TMPDIR{refusals}");
    Err(Error::new(first_errno.unwrap_or(Errno::EIO), cause))
}

/// Removes each of this user's [`Folder`]s whose maker has died. It is only tidying, so it
/// passes over whatever it cannot do.
pub fn clear_abandoned() {
    places(Prefer::Memory).iter().for_each(|place| clear_abandoned_in(place));
}

fn clear_abandoned_in(place: &Path) {
    let kind = statfs(place).map(|found| found.filesystem_type().0 as u32);
    if !kind.is_ok_and(|kind| LOCAL_FILE_SYSTEMS.contains(&kind)) {
        return;
    }
    let is_our_name = |name: &str| {
        let digits = name.strip_prefix(PREFIX).unwrap_or_default();
        digits.len() == NAME_DIGITS && digits.bytes().all(|digit| digit.is_ascii_hexdigit())
    };
    let entries = fs::read_dir(place).into_iter().flatten().map_while(io::Result::ok);
    let ours =
        entries.take(ENTRIES_MAX).filter(|it| it.file_name().to_str().is_some_and(is_our_name));
    for path in ours.map(|entry| entry.path()) {
        let _ = clear_if_abandoned(&path);
    }
}

fn clear_if_abandoned(path: &Path) -> io::Result<()> {
    // The umask may have taken the owner's rights, if the maker died before it restored them.
    let is_ours = |found: fs::Metadata| {
        found.uid() == geteuid().as_raw() && found.mode() & 0o1077 == MODE & 0o1077
    };
    match open_folder(path) {
        Ok(folder) if is_ours(folder.metadata()?) && folder.try_lock().is_ok() => {
            remove(path, &folder);
        }
        Err(error)
            if error.kind() == ErrorKind::PermissionDenied
                && is_ours(fs::symlink_metadata(path)?) =>
        {
            fs::remove_dir(path)?
        }
        _ => {}
    }
    Ok(())
}

/// Each folder is first removed as if it were empty. For a mount point that fails with `EBUSY`,
/// and so no mount is ever entered.
fn remove(path: &Path, folder: &File) {
    if fs::remove_dir(path).is_err_and(|error| error.kind() == ErrorKind::DirectoryNotEmpty) {
        let _ = remove_contents(folder, c".", DEPTH_MAX);
        let _ = fs::remove_dir(path);
    }
}

fn remove_contents(parent: &File, name: &CStr, depth: u32) -> io::Result<()> {
    let folder = File::from(openat(parent, name, folder_flags(), Mode::empty())?);
    let names: Vec<CString> = Dir::from_fd(folder.try_clone()?.into())?
        .into_iter()
        .map_while(|entry| Some(entry.ok()?.file_name().to_owned()))
        .collect();
    for name in names.iter().map(CString::as_c_str).filter(|name| ![c".", c".."].contains(name)) {
        let remove_dir = || unlinkat(&folder, name, UnlinkatFlags::RemoveDir);
        if unlinkat(&folder, name, UnlinkatFlags::NoRemoveDir) == Err(Errno::EISDIR)
            && remove_dir() == Err(Errno::ENOTEMPTY)
            && depth > 0
        {
            let _ = remove_contents(&folder, name, depth - 1);
            let _ = remove_dir();
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use super::*;

    #[test]
    fn a_folder_survives_any_amount_of_clearing_while_it_is_made() {
        let (place, is_done) =
            (Folder::for_socket(Prefer::Memory).unwrap(), AtomicBool::new(false));
        let use_one = || fs::write(Folder::new_in(place.path())?.path().join("file"), "");
        let outcome = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    clear_abandoned_in(place.path());
                }
            });
            let outcome = (0..2000).try_for_each(|_| use_one());
            is_done.store(true, Relaxed);
            outcome
        });
        outcome.unwrap();
        assert_eq!(fs::read_dir(place.path()).unwrap().count(), 0);
    }
}
