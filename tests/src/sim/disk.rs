//! A disk with a volatile cache. Until a flush, a power cut may keep any of the sectors that
//! were written, in any order.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice, IoSliceMut};
use std::rc::Rc;

use fastrand::Rng;
use keelfs_image::Disk;

use super::defects::Defects;
pub use super::pages::{Platter, SECTOR_BYTES};

/// What is about to happen to the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read { offset: usize, len: usize },
    Write,
    Flush,
}

/// Sees each access before it happens, and may fail it.
pub type Watcher = Box<dyn FnMut(&Drive, Access) -> io::Result<()>>;

/// A disk with its cache. Booting on a clone is what follows a suite's death with the power on.
#[derive(Clone)]
pub struct Drive {
    durable: Platter,
    unflushed: Vec<(usize, Rc<Vec<u8>>)>,
    /// What a read sees.
    pub current: Platter,
}

impl From<Platter> for Drive {
    fn from(platter: Platter) -> Self {
        Self { durable: platter.clone(), unflushed: Vec::new(), current: platter }
    }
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

    /// A power cut that drops some writes, keeps some, and tears the others. Or else it keeps
    /// one stretch of the sectors, which leaves whole what lay before and after it.
    pub fn cut_at_random(&self, rng: &mut Rng) -> Platter {
        if rng.u32(..4) == 0 {
            let lens = self.unflushed.iter().map(|(_, bytes)| bytes.len().div_ceil(SECTOR_BYTES));
            let sectors: usize = lens.sum();
            let start = rng.usize(..=sectors);
            let (kept, mut numbers) = (start..=rng.usize(start..=sectors), 0..);
            return self.cut(|_| kept.contains(&numbers.next().unwrap()));
        }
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
    pub defects: Rc<RefCell<Defects>>,
    /// How many the drivers have begun.
    pub early_flushes: Rc<Cell<u64>>,
    watcher: Rc<RefCell<Watcher>>,
}

impl SimDisk {
    pub fn new(drive: impl Into<Drive>) -> Self {
        Self {
            drive: Rc::new(RefCell::new(drive.into())),
            defects: Rc::default(),
            early_flushes: Rc::default(),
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
        let (offset, mut drive) = (offset as usize, self.drive.borrow_mut());
        self.defects.borrow_mut().on_write(offset..offset + bytes.len());
        drive.current.write(offset, &bytes);
        drive.unflushed.push((offset, Rc::new(bytes)));
        Ok(())
    }
}

impl Disk for SimDisk {
    fn size(&self) -> u64 {
        self.drive.borrow().current.size() as u64
    }

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut]) -> io::Result<()> {
        let (mut offset, len) = (offset as usize, into.iter().map(|part| part.len()).sum());
        self.announce(Access::Read { offset, len })?;
        if self.defects.borrow_mut().fails_read(&self.drive.borrow().current, offset..offset + len)
        {
            // Nothing may be made of what a failed read has left in its buffers.
            into.iter_mut().for_each(|part| part.fill(0xbd));
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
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

    fn zero(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.store(offset, vec![0; len as usize])
    }
}
