//! One disk with several users on one thread.

use std::cell::RefCell;
use std::io::{self, IoSlice, IoSliceMut};
use std::rc::Rc;

use crate::disk::Disk;

pub struct Shared<D>(Rc<RefCell<D>>);

impl<D> Shared<D> {
    pub fn new(disk: D) -> Self {
        Self(Rc::new(RefCell::new(disk)))
    }
}

impl<D> Clone for Shared<D> {
    fn clone(&self) -> Self {
        Self(Rc::clone(&self.0))
    }
}

impl<D: Disk> Disk for Shared<D> {
    fn size(&self) -> u64 {
        self.0.borrow().size()
    }

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.0.borrow_mut().read(offset, into)
    }

    fn write(&mut self, offset: u64, from: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.0.borrow_mut().write(offset, from)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.borrow_mut().flush()
    }

    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.0.borrow_mut().discard(offset, len)
    }

    fn zero(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.0.borrow_mut().zero(offset, len)
    }

    fn next_data(&mut self, offset: u64) -> u64 {
        self.0.borrow_mut().next_data(offset)
    }
}
