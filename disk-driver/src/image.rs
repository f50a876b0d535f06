//! An open image, as the supervisor holds it across the deaths of drivers.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use keelfs_wire::{Errno, Fault, Printable, Result};
use serde::{Deserialize, Serialize};

use crate::driver::explain;
use crate::file::{FileDisk, check_write_back};
use crate::lock::open_locked;
use crate::nbd::{Address, Endpoint, NbdDisk};
use crate::partition::{Extent, Part, Probe, Slice, locate};
use crate::relay::{Relay, RelayedDisk};
use crate::{Disk, table};

enum Backend {
    File {
        locked: File,
        /// A description of its own, to be told of write-back errors.
        witness: File,
    },
    Nbd(Relay),
}

/// A locked file or block device, or a connection to an NBD server, and the part of it that
/// holds the volume. Dropping it, once no driver is left, lets others have the image.
pub struct Image {
    backend: Backend,
    size: u64,
    volume: Extent,
}

/// With one descriptor, all that a driver needs to reach the volume.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Grant {
    relayed: bool,
    size: u64,
    volume: Extent,
}

impl Image {
    /// `name` is a path or an NBD URI. A failure starts with the name.
    pub fn open(name: &Path, read_only: bool, part: Part, probe: Probe) -> Result<Self> {
        Self::open_unnamed(name, read_only, part, probe).map_err(|fault| {
            let name = Printable(name.as_os_str().as_encoded_bytes());
            Fault::new(fault.errno(), format_args!("{name}: {fault}"))
        })
    }

    /// Whether `name` is meant as an NBD URI, and not as a path.
    pub fn is_remote(name: &Path) -> bool {
        !matches!(Address::parse(name), Ok(None))
    }

    /// The Unix socket that an NBD URI names. It is looked up again for each new connection.
    pub fn socket_of(name: &Path) -> Option<PathBuf> {
        match Address::parse(name).ok()??.endpoint {
            Endpoint::Unix(path) => Some(path),
            Endpoint::Tcp { .. } => None,
        }
    }

    fn open_unnamed(name: &Path, read_only: bool, part: Part, probe: Probe) -> Result<Self> {
        let (backend, size, sector_bytes) = match Address::parse(name)? {
            Some(address) => {
                let disk = NbdDisk::connect(address, read_only)?;
                let size = disk.size();
                (Backend::Nbd(Relay::start(disk)?), size, None)
            }
            None => {
                let mut locked = open_locked(name, read_only)?;
                let witness = open_again(&locked, name)?;
                let (size, sector_bytes) = (locked.seek(SeekFrom::End(0))?, sector_bytes(&locked));
                (Backend::File { locked, witness }, size, sector_bytes)
            }
        };
        let mut image = Self { backend, size, volume: Extent { offset: 0, len: size } };
        let sector_bytes = sector_bytes.unwrap_or(table::SECTOR_BYTES);
        let volume = locate(&mut image.disk()?, sector_bytes, part, probe)?;
        image.volume = volume;
        Ok(image)
    }

    /// The file or the device that is open. An NBD export has none.
    pub fn host_file(&self) -> Option<std::fs::Metadata> {
        let Backend::File { locked, .. } = &self.backend else { return None };
        locked.metadata().ok()
    }

    /// Access for one driver. An NBD image serves it once every earlier one has gone.
    pub fn grant(&self) -> io::Result<(Grant, OwnedFd)> {
        let (relayed, descriptor) = match &self.backend {
            Backend::File { locked, .. } => (false, locked.try_clone()?.into()),
            Backend::Nbd(relay) => (true, relay.connect()?.into()),
        };
        Ok((Grant { relayed, size: self.size, volume: self.volume }, descriptor))
    }

    /// The volume, for use in this process while no driver runs.
    pub fn disk(&self) -> Result<Box<dyn Disk + '_>> {
        let (grant, descriptor) = self.grant()?;
        Ok(grant.open(descriptor))
    }

    /// Fails if the host has lost a write. Ask when a driver has died, for it may have been
    /// told so and had no time to pass it on.
    pub fn check_write_back(&self) -> Result<()> {
        match &self.backend {
            Backend::File { witness, .. } => check_write_back(witness, self.size)
                .map_err(|error| explain("the disk lost an earlier write", error)),
            // The connection itself remembers a failure.
            Backend::Nbd(_) => Ok(()),
        }
    }
}

impl Grant {
    pub fn open(self, descriptor: OwnedFd) -> Box<dyn Disk> {
        if self.relayed {
            Box::new(Slice::new(RelayedDisk::new(descriptor.into(), self.size), self.volume))
        } else {
            Box::new(Slice::new(FileDisk::new(descriptor.into(), self.size), self.volume))
        }
    }
}

/// Another description of the same file, also where there is no /proc.
fn open_again(file: &File, name: &Path) -> Result<File> {
    let again = File::open(format!("/proc/self/fd/{}", file.as_raw_fd()));
    let again = again.or_else(|_| File::open(name))?;
    let [first, second] = [file.metadata()?, again.metadata()?].map(|it| (it.dev(), it.ino()));
    if first != second {
        return Err(Fault::new(Errno::ESTALE, "it was replaced while it was being opened"));
    }
    Ok(again)
}

/// The size of a block device's sectors.
#[allow(unsafe_code)]
fn sector_bytes(file: &File) -> Option<u64> {
    file.metadata().ok().filter(|is| is.file_type().is_block_device())?;
    let mut bytes: libc::c_int = 0;
    // SAFETY: on a block device this request writes one `int`.
    let outcome = unsafe { libc::ioctl(file.as_raw_fd(), libc::BLKSSZGET, &raw mut bytes) };
    (outcome == 0).then_some(bytes as u64)
}
