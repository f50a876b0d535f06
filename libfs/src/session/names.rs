//! Making, listing, moving and removing names.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use keelfs_base::{DeviceId, Errno};
use keelfs_client::ListsMetadata;
use keelfs_wire::file::{Content, RenameMode};

use super::check_path;
use crate::error::{explained, has_errno};
use crate::namespace::Location;
use crate::target::Name;
use crate::{DeviceNumber, DirEntry, FileType, Metadata, OpenOptions, ReadDir, Session, Target};

/// # Directories and names
impl Session {
    /// The name itself, even if it is a symbolic link.
    fn entry<'a>(&'a self, path: &'a impl AsRef<Path>) -> io::Result<Location<'a>> {
        self.locate_path(path.as_ref(), false)
    }

    /// Lists a directory.
    pub fn read_dir(&self, path: impl AsRef<Path>) -> io::Result<ReadDir> {
        let directory = OpenOptions::new().read(true).directory(true).open(self, &path)?;
        Ok(ReadDir::new(directory, path.as_ref()))
    }

    /// Makes a directory.
    pub fn create_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.create_dir_with_mode(path, 0o777)
    }

    /// Makes a directory with these permissions, less the umask.
    pub fn create_dir_with_mode(&self, path: impl AsRef<Path>, mode: u32) -> io::Result<()> {
        self.entry(&path)?.make(Content::Directory, mode, self.umask())
    }

    /// Makes a directory and those above it, unless they exist.
    pub fn create_dir_all(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let ensure = |path: &Path| match self.create_dir(path) {
            Err(_) if self.metadata(path).is_ok_and(|found| found.is_dir()) => Ok(()),
            other => other,
        };
        let mut missing = Vec::new();
        for directory in path.as_ref().ancestors().filter(|path| !path.as_os_str().is_empty()) {
            match ensure(directory) {
                Err(error) if has_errno(&error, Errno::ENOENT) => missing.push(directory),
                Err(error) => return Err(error),
                Ok(()) => break,
            }
        }
        missing.into_iter().rev().try_for_each(ensure)
    }

    /// Makes a named pipe, a device node, a socket's name or an empty file, like `mknod`.
    /// `device` matters only for a device node.
    pub fn create_node(
        &self,
        path: impl AsRef<Path>,
        file_type: FileType,
        mode: u32,
        device: DeviceNumber,
    ) -> io::Result<()> {
        let device = DeviceId { major: device.major, minor: device.minor };
        let content = match file_type {
            FileType::File => Content::File,
            FileType::CharDevice => Content::CharDevice(device),
            FileType::BlockDevice => Content::BlockDevice(device),
            FileType::Fifo => Content::Fifo,
            FileType::Socket => Content::Socket,
            FileType::Directory | FileType::Symlink => {
                return Err(explained(Errno::EINVAL, "use create_dir or symlink for these"));
            }
        };
        self.entry(&path)?.make(content, mode, self.umask())
    }

    /// Makes `link` a symbolic link that holds `target`, exactly as it is given.
    pub fn symlink(&self, target: impl AsRef<Path>, link: impl AsRef<Path>) -> io::Result<()> {
        let target = target.as_ref().as_os_str().as_bytes();
        check_path(target)?;
        self.entry(&link)?.make(Content::Symlink(target), 0o777, 0)
    }

    /// Gives a file another name. If `original` is a symbolic link, it is not followed.
    pub fn hard_link(&self, original: impl Target, link: impl AsRef<Path>) -> io::Result<()> {
        let original = match original.name() {
            Name::Path { path, .. } => Name::Path { path, follow: false },
            other => other,
        };
        self.locate(original)?.link(&self.entry(&link)?)
    }

    /// What a symbolic link holds.
    pub fn read_link(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        self.entry(&path)?.read_link()
    }

    /// The absolute path of a file, without symbolic links, `.` or `..`.
    pub fn canonicalize(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        self.locate_path(path.as_ref(), true)?.canonicalize()
    }

    /// Moves a name in one step, replacing `to`. `EXDEV` between two volumes, and between the
    /// image and the host.
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
        let (from, to) = (self.entry(&from)?, self.entry(&to)?);
        self.refuse_image(&to)?;
        from.rename(&to, RenameMode::Replace)
    }

    /// Like [`rename`](Self::rename), but fails if `to` exists.
    pub fn rename_no_replace(
        &self,
        from: impl AsRef<Path>,
        to: impl AsRef<Path>,
    ) -> io::Result<()> {
        self.entry(&from)?.rename(&self.entry(&to)?, RenameMode::NoReplace)
    }

    /// Swaps two names in one step.
    pub fn exchange(&self, one: impl AsRef<Path>, other: impl AsRef<Path>) -> io::Result<()> {
        self.entry(&one)?.rename(&self.entry(&other)?, RenameMode::Exchange)
    }

    /// Removes a name. The file lives on while it is open.
    pub fn remove_file(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let entry = self.entry(&path)?;
        self.refuse_image(&entry).and_then(|()| entry.remove_file())
    }

    /// Removes an empty directory.
    pub fn remove_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.entry(&path)?.remove_dir()
    }

    /// Removes a directory and all that is in it, without following symbolic links. It stops at
    /// the first error, which is `ENAMETOOLONG` for a path of 4,096 bytes.
    pub fn remove_dir_all(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let path = path.as_ref();
        if let Some(on_host) = self.host_path(path) {
            // Other users can swap a host directory for a link while we walk. std is proof
            // against that.
            return std::fs::remove_dir_all(on_host);
        }
        if self.symlink_metadata(path)?.is_symlink() {
            return self.remove_file(path);
        }
        let mut pending = vec![(path.to_owned(), self.read_dir(path)?)];
        while let Some((directory, entries)) = pending.last_mut() {
            self.0.interrupter.check()?;
            match entries.next().transpose()? {
                Some(entry) if entry.file_type().is_dir() => {
                    pending.push((entry.path(), self.read_dir(entry.path())?));
                }
                Some(entry) => self.remove_file(entry.path())?,
                None => {
                    self.remove_dir(directory)?;
                    pending.pop();
                }
            }
        }
        Ok(())
    }
}

impl ListsMetadata for Session {
    type Entry = DirEntry;
    type Metadata = Metadata;

    fn read_dir_with_metadata(
        &self,
        path: &Path,
    ) -> io::Result<impl Iterator<Item = io::Result<(DirEntry, Option<Box<Metadata>>)>>> {
        let mut options = OpenOptions::new();
        options.lists_metadata = true;
        let entries = ReadDir::new(options.read(true).directory(true).open(self, path)?, path);
        // A listing shows the directory that a mount covers.
        let has_mounts = !self.0.connection.mounts.is_empty();
        let split = move |mut entry: DirEntry| {
            let metadata = entry.metadata.take().filter(|it| !(has_mounts && it.is_dir()));
            (entry, metadata)
        };
        Ok(entries.map(move |entry| entry.map(split)))
    }
}
