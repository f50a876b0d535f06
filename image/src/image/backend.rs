//! What an open image is made of, and how a driver or a job reaches each kind.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use keelfs_base::{Errno, Error, Result};
use nix::sys::resource::{Resource, getrlimit};

use super::Image;
use crate::disk::{Disk, Shareable};
use crate::extent::Extent;
use crate::file::FileDisk;
use crate::grant::Grant;
use crate::layer::{ANY_BYTES, Layer};
use crate::relay::Relay;
use crate::vm::Server;

/// How many commands may be in flight beside the driver's own.
const FILE_WORKERS: usize = 8;
const NBD_WORKERS: usize = 16;
const AMPLE_LIMIT: u64 = 256;

pub(super) enum Backend {
    File {
        locked: File,
        /// A description of its own, to be told of write-back errors. It cannot write.
        witness: File,
        /// What a sibling's drivers use. A description reports a lost write only once, so with a
        /// shared one, a flush of one volume could take the error that belongs to another.
        own: Option<File>,
    },
    Nbd(Relay),
    /// The fields are dropped in this order: hang up, wait for the server, unlock.
    Vm {
        relay: Relay,
        server: Arc<Server>,
        locked: File,
    },
    /// Over a raw file, drivers get the layer's files. Everyone else goes through the relay.
    Layered {
        relay: Relay,
        layer: Layer,
        base: Arc<Image>,
    },
}

impl Backend {
    pub fn relay_to(disk: impl Disk + Clone + Send + 'static) -> io::Result<Relay> {
        Relay::start(Box::new(disk), workers(NBD_WORKERS))
    }

    pub fn layered(base: Arc<Image>, layer: Layer) -> io::Result<Self> {
        // A resize may make it larger. Each user is held to its own size.
        let disk = layer.over(base.backend.handle(base.size())?, ANY_BYTES);
        let relay = match base.backend {
            Self::File { .. } => Relay::start(Box::new(disk), 0)?,
            _ => Self::relay_to(disk)?,
        };
        Ok(Self::Layered { relay, layer, base })
    }

    /// The one that holds the image itself, below any layer.
    pub fn bottom(&self) -> &Self {
        match self {
            Self::Layered { base, .. } => base.backend.bottom(),
            _ => self,
        }
    }

    pub fn sibling(&self, name: &Path, read_only: bool) -> Result<Self> {
        Ok(match self {
            Self::File { locked, .. } => Self::File {
                locked: locked.try_clone()?,
                witness: open_again(locked, name, true)?,
                own: Some(open_again(locked, name, read_only)?),
            },
            Self::Nbd(relay) => Self::Nbd(relay.another()?),
            Self::Vm { relay, server, locked } => Self::Vm {
                relay: relay.another()?,
                server: Arc::clone(server),
                locked: locked.try_clone()?,
            },
            Self::Layered { relay, layer, base } => Self::Layered {
                relay: relay.another()?,
                layer: layer.clone(),
                base: Arc::clone(base),
            },
        })
    }

    /// The whole disk, for this process.
    pub fn handle(&self, size: u64) -> io::Result<Box<dyn Shareable>> {
        match self {
            Self::File { locked, .. } => Ok(Box::new(FileDisk::new(locked.try_clone()?, size))),
            Self::Nbd(relay) | Self::Vm { relay, .. } | Self::Layered { relay, .. } => relay.disk(),
        }
    }

    /// The whole disk, for a job.
    pub fn descriptor(&self) -> io::Result<OwnedFd> {
        match self {
            Self::File { locked, .. } => Ok(locked.try_clone()?.into()),
            Self::Nbd(relay) | Self::Vm { relay, .. } | Self::Layered { relay, .. } => {
                Ok(relay.connect(0)?.pop().ok_or(Errno::EBADF)?.into())
            }
        }
    }

    /// One volume, for a driver.
    pub fn grant(&self, size: u64, volume: Extent) -> io::Result<(Grant, Vec<OwnedFd>)> {
        let workers = workers(FILE_WORKERS);
        let plain =
            Grant { relayed: false, has_lock: false, under_layer: None, workers, size, volume };
        let relay = match self {
            Self::File { locked, own, .. } => {
                let files = [locked].into_iter().chain(own);
                let files = files.map(|it| it.try_clone().map(OwnedFd::from));
                let grant = Grant { has_lock: own.is_some(), ..plain };
                return Ok((grant, files.collect::<io::Result<_>>()?));
            }
            Self::Layered { relay, layer, base } => match &base.backend {
                Self::File { witness, .. } => {
                    let [data, map] = layer.descriptors()?;
                    let grant = Grant { under_layer: Some(base.size()), ..plain };
                    return Ok((grant, vec![witness.try_clone()?.into(), data, map]));
                }
                _ => relay,
            },
            Self::Nbd(relay) | Self::Vm { relay, .. } => relay,
        };
        let sockets = relay.connect(relay.workers)?.into_iter().map(OwnedFd::from).collect();
        Ok((Grant { relayed: true, workers: relay.workers, ..plain }, sockets))
    }
}

/// None where threads or descriptors are scarce, since the rest of keelfs needs them more.
fn workers(wanted: usize) -> usize {
    let is_ample = |resource| getrlimit(resource).is_ok_and(|(soft, _)| soft >= AMPLE_LIMIT);
    if [Resource::RLIMIT_NOFILE, Resource::RLIMIT_NPROC].into_iter().all(is_ample) {
        wanted
    } else {
        0
    }
}

/// Another description of the same file, also where there is no /proc.
pub(super) fn open_again(file: &File, name: &Path, read_only: bool) -> Result<File> {
    let open = |path: &Path| File::options().read(true).write(!read_only).open(path);
    let again = open(format!("/proc/self/fd/{}", file.as_raw_fd()).as_ref());
    let again = again.or_else(|_| open(name))?;
    let [first, second] = [file.metadata()?, again.metadata()?].map(|it| (it.dev(), it.ino()));
    if first != second {
        return Err(Error::new(Errno::ESTALE, "it was replaced while it was being opened"));
    }
    Ok(again)
}
