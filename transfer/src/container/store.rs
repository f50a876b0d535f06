//! Where the files of a container image lie: in a directory, or in a tar archive.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use keelfs_base::{Error, Printable};
use nix::errno::Errno;

use crate::entry::{Body, Reader};
use crate::job::{Job, Named, Result};
use crate::path::{self, Found};
use crate::stream::{Input, Slice, Spool, Stored, open_without_waiting};
use crate::tar::TarReader;

/// For the names in an archive: room for a hundred thousand blobs.
const NAMES_MAX_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub enum Member {
    File(Slice),
    /// `docker save` links a layer that it has written already.
    Symlink(Vec<u8>),
}

pub enum Store {
    Directory(PathBuf),
    Archive(Stored, HashMap<Vec<u8>, Member>),
}

impl Store {
    pub fn open(path: &Path) -> Result<Self> {
        let file = open_without_waiting(path)?;
        match file.metadata()?.is_dir() {
            true => Ok(Self::Directory(path.to_owned())),
            false => Ok(Self::Archive(Stored::new(file)?, HashMap::new())),
        }
    }

    /// Finds the files of an archive. They are needed in any order, so one that is compressed, or
    /// comes from a pipe, is first saved to a temporary file.
    pub fn index(&mut self, job: &Job, name: &[u8]) -> Result<()> {
        let Self::Archive(stored, members) = self else { return Ok(()) };
        let (packed, folder) = (stored.packed(job, name)?, std::env::temp_dir());
        let mut spool = Spool::needed(&folder).ok();
        packed.open(job, spool.as_mut()).and_then(|mut it| it.skip_up_to(u64::MAX)).named(name)?;
        let Some(whole) = packed.unpacked() else {
            let folder = Printable(folder.as_os_str().as_bytes());
            let cause = format_args!("it is compressed, and {folder} has no room to unpack it");
            return Err(Error::new(Errno::EFBIG, cause)).named(name);
        };
        let mut reader = TarReader::new(job, Input::of_slice(job, whole.clone()), name);
        let mut bytes = 0;
        while let Some(entry) = reader.next()? {
            let member = match entry.body {
                Body::File { size, .. } if entry.body.data_bytes() == size => {
                    Member::File(whole.part(reader.input().position(), size))
                }
                Body::Symlink(target) => Member::Symlink(target),
                Body::HardLink(target) if members.contains_key(&target) => members[&target].clone(),
                _ => continue,
            };
            bytes += entry.path.len() + size_of::<Member>();
            bytes += if let Member::Symlink(target) = &member { target.len() } else { 0 };
            if bytes > NAMES_MAX_BYTES {
                return Err(Error::new(Errno::EFBIG, "it has over 16 MiB of names")).named(name);
            }
            members.insert(entry.path, member);
        }
        Ok(())
    }

    /// The bytes of one of its files. `ENOENT` if there is no such file.
    pub fn get(&self, name: &str) -> Result<Slice> {
        let name = path::confine(name.as_bytes())?;
        match self {
            Self::Directory(folder) => {
                let path = folder.join(OsStr::from_bytes(&name));
                // Opening a device has effects.
                if !path.metadata()?.is_file() {
                    return Err(Error::invalid("not a regular file"));
                }
                let file = open_without_waiting(&path)?;
                let size = file.metadata()?.len();
                Ok(Slice::new(file.into(), 0..size))
            }
            Self::Archive(_, members) => {
                let name = path::resolve(&name, (), |(), path| match members.get(path) {
                    Some(Member::Symlink(target)) => Ok(Found::Symlink(target.clone())),
                    _ => Ok(Found::Directory(())),
                })?;
                match members.get(&name) {
                    Some(Member::File(slice)) => Ok(slice.clone()),
                    _ => Err(Errno::ENOENT.into()),
                }
            }
        }
    }
}
