//! Writes a newc archive. Inodes are numbered in order, so the same tree gives the same bytes.

use std::collections::HashMap;

use keelfs_base::{DeviceId, Error, Kind};
use nix::errno::Errno;

use super::{FIELDS, HEADER_BYTES, PLAIN_MAGIC, TRAILER, padding_bytes};
use crate::entry::{Body, Entry, Metadata, Reader, Writer};
use crate::job::{Job, Result};
use crate::stream::Output;

/// cpio(1) ends an archive on such a block.
const BLOCK_BYTES: u64 = 512;

/// What all the names of one file have in common.
#[derive(Clone)]
struct Inode {
    number: u32,
    kind: Kind,
    device: DeviceId,
    /// Each name of a symlink repeats it, since not every reader links symlinks.
    target: Vec<u8>,
}

pub struct CpioWriter<'a> {
    job: &'a Job<'a>,
    output: Output<'a>,
    last_inode: u32,
    /// The files with further names, by the path of the first.
    linked: HashMap<Vec<u8>, Inode>,
}

impl<'a> CpioWriter<'a> {
    pub fn new(job: &'a Job<'a>, output: Output<'a>) -> Self {
        Self { job, output, last_inode: 0, linked: HashMap::new() }
    }

    /// A transfer that stops leaves no trailer, so readers see that it is cut short.
    pub fn close(mut self) -> Result<()> {
        self.write_header([0, 0, 0, 0, 1, 0, 0], DeviceId::default(), TRAILER)?;
        self.output.write_zeros(self.output.position().wrapping_neg() % BLOCK_BYTES)?;
        self.output.finish()
    }

    fn inode_of(&mut self, Entry { path, body, metadata }: &Entry) -> Result<Inode> {
        let (kind, device, target) = match body {
            Body::HardLink(first) => {
                let missing = || Error::new(Errno::ENOENT, "its other name was left out");
                return self.linked.get(first).cloned().ok_or_else(missing);
            }
            Body::File { size, .. } if *size > u32::MAX.into() => {
                return Err(Error::new(Errno::EFBIG, "cpio cannot hold a file of 4 GiB or more"));
            }
            Body::File { .. } => (Kind::File, DeviceId::default(), Vec::new()),
            Body::Directory => (Kind::Directory, DeviceId::default(), Vec::new()),
            Body::Symlink(target) => (Kind::Symlink, DeviceId::default(), target.clone()),
            Body::Special(kind, device) => (*kind, *device, Vec::new()),
        };
        self.last_inode = self.last_inode.checked_add(1).ok_or(Errno::EOVERFLOW)?;
        let inode = Inode { number: self.last_inode, kind, device, target };
        if metadata.links > 1 && !kind.is_dir() {
            self.linked.insert(path.clone(), inode.clone());
        }
        Ok(inode)
    }

    /// `first` are the inode, mode, owner, group, links, time and size.
    fn write_header(&mut self, first: [u32; 7], device: DeviceId, name: &[u8]) -> Result<()> {
        let name_bytes = name.len() + 1;
        let rest: [u32; FIELDS - 7] = [0, 0, device.major, device.minor, name_bytes as u32, 0];
        let digits = String::from_iter(first.iter().chain(&rest).map(|it| format!("{it:08X}")));
        self.output.write(&[PLAIN_MAGIC, digits.as_bytes(), name].concat())?;
        self.output.write_zeros(1 + padding_bytes((HEADER_BYTES + name_bytes) as u64))
    }
}

impl Writer for CpioWriter<'_> {
    fn add(&mut self, entry: Entry, reader: &mut dyn Reader) -> Result<()> {
        let name = match &entry.path[..] {
            b"" => b".".to_vec(),
            TRAILER => [b"./", TRAILER].concat(),
            path => path.to_vec(),
        };
        let inode = match self.inode_of(&entry) {
            Ok(inode) => inode,
            Err(failure) => return self.job.fail(&name, failure),
        };
        let Metadata { permissions, owner, modified, links, ref xattrs, .. } = entry.metadata;
        if !xattrs.is_empty() {
            self.job.warn_once(&name, "cpio holds no extended attributes or ACLs; tar does");
        }
        let time = modified.seconds.clamp(0, u32::MAX.into());
        if time != modified.seconds {
            self.job.warn_once(&name, "cpio holds only times from 1970 to 2106");
        }
        let size = match entry.body {
            Body::File { size, .. } => size,
            _ => inode.target.len() as u64,
        };
        let mode = u32::from(inode.kind.mode_bits() | permissions);
        let first = [inode.number, mode, owner.uid, owner.gid, links, time as u32, size as u32];
        self.write_header(first, inode.device, &name)?;
        self.output.write(&inode.target)?;
        self.output.write_contents(&entry.body, reader)?;
        self.output.write_zeros(padding_bytes(size))
    }
}
