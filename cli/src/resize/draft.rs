//! A new file that takes an image's place once it is whole.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use keelfs_base::{Errno, Error, Result, about};
use nix::fcntl::{AT_FDCWD, AtFlags};
use xattr::FileExt;

use crate::mkfs::target::folder_of;

pub struct Draft {
    file: File,
    destination: PathBuf,
    /// Where the host allows, it has this name only for the moment before its rename.
    passing_name: PathBuf,
    is_named: bool,
}

fn by_descriptor(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

impl Draft {
    /// A file of zeros, with the owner, mode and attributes of `old`, which is locked.
    pub fn beside(name: &Path, old: &File, len: u64) -> Result<Self> {
        // A symlink stays, and leads to the new image.
        let (destination, metadata) = (fs::canonicalize(name)?, old.metadata()?);
        let there = destination.metadata()?;
        if (there.dev(), there.ino()) != (metadata.dev(), metadata.ino()) {
            return Err(Error::new(Errno::ESTALE, "another file has taken its name"));
        }
        let folder = folder_of(&destination);
        // It goes by the image, so the next resize finds one that a kill has left.
        let passing_name = folder.join(format!(".keelfs-unfinished-{}", metadata.ino()));
        let _ = fs::remove_file(&passing_name);
        let mut options = File::options();
        options.read(true).write(true).mode(0o600);
        let unnamed = options.clone().custom_flags(libc::O_TMPFILE).open(folder).ok();
        let unnamed = unnamed.filter(|file| by_descriptor(file).exists());
        let is_named = unnamed.is_none();
        let file = unnamed.map_or_else(|| options.create_new(true).open(&passing_name), Ok);
        let file = file.map_err(|error| about("cannot make a copy in its directory", error))?;
        let draft = Self { file, destination, passing_name, is_named };
        draft
            .file
            .set_len(len)
            .map_err(|error| about(format_args!("it cannot hold {len} bytes"), error))?;
        // Only root can give a file away, or set some attributes.
        let _ = fchown(&draft.file, Some(metadata.uid()), Some(metadata.gid()))
            .or_else(|_| fchown(&draft.file, None, Some(metadata.gid())));
        for name in old.list_xattr().into_iter().flatten() {
            let value = old.get_xattr(&name).ok().flatten();
            let _ = value.map(|value| draft.file.set_xattr(&name, &value));
        }
        draft.file.set_permissions(metadata.permissions())?;
        Ok(draft)
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn replace(mut self) -> Result<()> {
        self.rename().map_err(|error| about("cannot put the copy in its place", error))
    }

    fn rename(&mut self) -> io::Result<()> {
        self.file.sync_all()?;
        if !self.is_named {
            let (from, follow) = (by_descriptor(&self.file), AtFlags::AT_SYMLINK_FOLLOW);
            nix::unistd::linkat(AT_FDCWD, &from, AT_FDCWD, &self.passing_name, follow)?;
            self.is_named = true;
        }
        fs::rename(&self.passing_name, &self.destination)?;
        self.is_named = false;
        // A folder that may be written but not read cannot be synced.
        File::open(folder_of(&self.destination)).map_or(Ok(()), |folder| folder.sync_all())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.is_named {
            let _ = fs::remove_file(&self.passing_name);
        }
    }
}
