//! The things that an image can be filled from, and how they are spelled.

mod archive;
mod directory;
mod volume;

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{fmt, io};

use keelfs_base::Printable;
use libfs::Session;

use crate::container::ContainerImage;
use crate::job::Named;
use crate::source_kind::SourceKind;
use crate::stream::open_without_waiting;
use archive::Archive;
use directory::Directory;
use volume::Volume;

/// A tree to be copied into an image.
pub struct Source {
    pub(crate) name: Vec<u8>,
    pub(crate) kind: Box<dyn SourceKind>,
}

impl Source {
    /// Opens what `keelfs mkfs --from` would. A path that exists is always taken as a path.
    ///
    /// | Spelling | What it is |
    /// |---|---|
    /// | A directory | Its contents |
    /// | An archive, or `-` for stdin | tar or newc cpio; plain, gzip, zstd, xz or bzip2 |
    /// | `oci:DIR[:TAG]` | A container image in an OCI layout |
    /// | `oci-archive:FILE[:TAG]` | The same in a tar archive |
    /// | `docker-archive:FILE[:TAG]` | What `docker save` writes |
    pub fn open(spelling: impl AsRef<Path>) -> io::Result<Self> {
        Self::open_in(Path::new(""), spelling.as_ref())
    }

    /// The same, with relative paths starting at `folder`.
    #[doc(hidden)]
    pub fn open_in(folder: &Path, spelling: &Path) -> io::Result<Self> {
        let name = spelling.as_os_str().as_bytes();
        if name == b"-" {
            let stdin = io::stdin().as_fd().try_clone_to_owned().map(File::from).named(b"stdin")?;
            return Ok(Self::new(b"stdin", Archive::new(stdin, b"stdin")?));
        }
        let path = if name.is_empty() { spelling.to_owned() } else { folder.join(spelling) };
        if path.symlink_metadata().is_err()
            && let Some(container) = ContainerImage::spelled(folder, name)
        {
            return Ok(Self::new(name, container.named(name)?));
        }
        let file = open_without_waiting(&path).named(name)?;
        match file.metadata().named(name)?.is_dir() {
            true => Ok(Self::new(name, Directory::new(&path))),
            false => Ok(Self::new(name, Archive::new(file, name)?)),
        }
    }

    /// All the files of another image. `name` is what messages call it.
    pub fn image(session: &Session, name: impl AsRef<Path>) -> io::Result<Self> {
        let name = name.as_ref().as_os_str().as_bytes();
        Ok(Self::new(name, Volume::new(session, name).named(name)?))
    }

    /// Chooses among a container image's platforms by `OS/ARCH` or `OS/ARCH/VARIANT`. Says
    /// whether this is a container image; no other source has platforms.
    pub fn choose_platform(&mut self, platform: &str) -> bool {
        self.kind.choose_platform(platform)
    }

    fn new(name: &[u8], kind: impl SourceKind + 'static) -> Self {
        Self { name: name.to_vec(), kind: Box::new(kind) }
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Source").field(&Printable(&self.name)).finish()
    }
}
