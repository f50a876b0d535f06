//! A disk with a volatile cache. Until a flush, a power cut may keep any of the sectors that
//! were written, in any order.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use fastrand::Rng;
use keelfs_disk_driver::Disk;

const SECTOR_BYTES: usize = 512;
const PAGE_BYTES: usize = 4096;

/// An image in memory. Clones share their pages until one is written.
#[derive(Clone, PartialEq, Eq)]
pub struct Platter {
    pages: Vec<Option<Arc<[u8; PAGE_BYTES]>>>,
    len: usize,
}

impl Platter {
    pub fn new(bytes: &[u8]) -> Self {
        let mut platter =
            Self { pages: vec![None; bytes.len().div_ceil(PAGE_BYTES)], len: bytes.len() };
        for (index, page) in bytes.chunks(PAGE_BYTES).enumerate() {
            if page != &[0; PAGE_BYTES][..page.len()] {
                platter.write(index * PAGE_BYTES, page);
            }
        }
        platter
    }

    pub fn load(path: &Path) -> Self {
        Self::new(&std::fs::read(path).unwrap())
    }

    pub fn save(&self, path: &Path) {
        let file = File::create(path).unwrap();
        for (index, page) in self.pages.iter().enumerate() {
            page.iter().for_each(|page| {
                file.write_all_at(&page[..], (index * PAGE_BYTES) as u64).unwrap()
            });
        }
        file.set_len(self.len as u64).unwrap();
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.len];
        self.read(0, &mut bytes);
        bytes
    }

    pub fn read(&self, mut offset: usize, mut into: &mut [u8]) {
        while !into.is_empty() {
            let within = offset % PAGE_BYTES;
            let (part, rest) = into.split_at_mut(into.len().min(PAGE_BYTES - within));
            match &self.pages[offset / PAGE_BYTES] {
                Some(page) => part.copy_from_slice(&page[within..within + part.len()]),
                None => part.fill(0),
            }
            (offset, into) = (offset + part.len(), rest);
        }
    }

    pub fn write(&mut self, mut offset: usize, mut from: &[u8]) {
        while !from.is_empty() {
            let within = offset % PAGE_BYTES;
            let (part, rest) = from.split_at(from.len().min(PAGE_BYTES - within));
            let page =
                self.pages[offset / PAGE_BYTES].get_or_insert_with(|| Arc::new([0; PAGE_BYTES]));
            Arc::make_mut(page)[within..within + part.len()].copy_from_slice(part);
            (offset, from) = (offset + part.len(), rest);
        }
    }
}

/// What is about to happen to the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read { offset: usize, len: usize },
    Write,
    Flush,
}

/// Sees each access before it happens, and may fail it.
pub type Watcher = Box<dyn FnMut(&Drive, Access) -> io::Result<()>>;

pub struct Drive {
    durable: Platter,
    unflushed: Vec<(usize, Vec<u8>)>,
    /// What a read sees.
    pub current: Platter,
}

impl Drive {
    pub fn unflushed_writes(&self) -> usize {
        self.unflushed.len()
    }

    /// The disk after a power cut that keeps each unflushed sector for which `keep` says so. It
    /// is given the number of the write.
    pub fn cut(&self, mut keep: impl FnMut(usize) -> bool) -> Platter {
        let mut platter = self.durable.clone();
        for (write, (offset, bytes)) in self.unflushed.iter().enumerate() {
            for (index, sector) in bytes.chunks(SECTOR_BYTES).enumerate() {
                if keep(write) {
                    platter.write(offset + index * SECTOR_BYTES, sector);
                }
            }
        }
        platter
    }

    /// A power cut that drops some writes, keeps some, and tears the others.
    pub fn cut_at_random(&self, rng: &mut Rng) -> Platter {
        let fates: &[f32] =
            [&[0.0, 1.0][..], &[0.0, 0.5, 1.0], &[0.5], &[0.0, 0.95, 1.0, 1.0, 1.0]]
                [rng.usize(..4)];
        let odds: Vec<_> = self.unflushed.iter().map(|_| fates[rng.usize(..fates.len())]).collect();
        self.cut(|write| rng.f32() < odds[write])
    }
}

/// A drive as each incarnation of disk-driver holds it.
#[derive(Clone)]
pub struct SimDisk {
    pub drive: Rc<RefCell<Drive>>,
    watcher: Rc<RefCell<Watcher>>,
}

impl SimDisk {
    pub fn new(platter: Platter) -> Self {
        let drive = Drive { durable: platter.clone(), unflushed: Vec::new(), current: platter };
        Self {
            drive: Rc::new(RefCell::new(drive)),
            watcher: Rc::new(RefCell::new(Box::new(|_, _| Ok(())))),
        }
    }

    pub fn watch(&self, watcher: impl FnMut(&Drive, Access) -> io::Result<()> + 'static) {
        *self.watcher.borrow_mut() = Box::new(watcher);
    }

    fn announce(&self, access: Access) -> io::Result<()> {
        self.watcher.borrow_mut()(&self.drive.borrow(), access)
    }

    fn store(&self, offset: u64, bytes: Vec<u8>) -> io::Result<()> {
        self.announce(Access::Write)?;
        let mut drive = self.drive.borrow_mut();
        drive.current.write(offset as usize, &bytes);
        drive.unflushed.push((offset as usize, bytes));
        Ok(())
    }
}

impl Disk for SimDisk {
    fn size(&self) -> u64 {
        self.drive.borrow().current.len as u64
    }

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut]) -> io::Result<()> {
        let mut offset = offset as usize;
        self.announce(Access::Read { offset, len: into.iter().map(|part| part.len()).sum() })?;
        for part in into {
            self.drive.borrow().current.read(offset, part);
            offset += part.len();
        }
        Ok(())
    }

    fn write(&mut self, offset: u64, from: &mut [IoSlice]) -> io::Result<()> {
        self.store(offset, from.iter().map(|part| &part[..]).collect::<Vec<_>>().concat())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.announce(Access::Flush)?;
        let drive = &mut *self.drive.borrow_mut();
        for (offset, bytes) in drive.unflushed.drain(..) {
            drive.durable.write(offset, &bytes);
        }
        Ok(())
    }

    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.store(offset, vec![0; len as usize])
    }
}
