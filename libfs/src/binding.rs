//! Joins a driver to the state of one open file.

use std::io;
use std::sync::Arc;

use crate::driver::{Call, Control, Driver, Opening, SeekTo};

/// A [`Driver`] with the type of its state hidden, so that one table can hold them all.
pub(crate) trait Device: Send + Sync {
    fn bind(self: Arc<Self>, opening: &Opening<'_>, call: &Call<'_>) -> io::Result<Box<dyn Bound>>;
}

/// A driver together with the state of one open.
pub(crate) trait Bound: Send + Sync {
    fn read(&self, buffer: &mut [u8], call: &Call<'_>) -> io::Result<usize>;
    fn write(&self, bytes: &[u8], call: &Call<'_>) -> io::Result<usize>;
    fn getc(&self, call: &Call<'_>) -> io::Result<Option<u8>>;
    fn putc(&self, byte: u8, call: &Call<'_>) -> io::Result<()>;
    fn seek(&self, to: SeekTo, call: &Call<'_>) -> io::Result<u64>;
    fn control(&self, request: Control<'_>, call: &Call<'_>) -> io::Result<u64>;
    fn close(self: Box<Self>, call: &Call<'_>) -> io::Result<()>;
}

struct Binding<D: Driver> {
    driver: Arc<D>,
    state: D::State,
}

impl<D: Driver> Device for D {
    fn bind(self: Arc<Self>, opening: &Opening<'_>, call: &Call<'_>) -> io::Result<Box<dyn Bound>> {
        Ok(Box::new(Binding { state: self.open(opening, call)?, driver: self }))
    }
}

impl<D: Driver> Bound for Binding<D> {
    fn read(&self, buffer: &mut [u8], call: &Call<'_>) -> io::Result<usize> {
        self.driver.read(&self.state, buffer, call)
    }

    fn write(&self, bytes: &[u8], call: &Call<'_>) -> io::Result<usize> {
        self.driver.write(&self.state, bytes, call)
    }

    fn getc(&self, call: &Call<'_>) -> io::Result<Option<u8>> {
        self.driver.getc(&self.state, call)
    }

    fn putc(&self, byte: u8, call: &Call<'_>) -> io::Result<()> {
        self.driver.putc(&self.state, byte, call)
    }

    fn seek(&self, to: SeekTo, call: &Call<'_>) -> io::Result<u64> {
        self.driver.seek(&self.state, to, call)
    }

    fn control(&self, request: Control<'_>, call: &Call<'_>) -> io::Result<u64> {
        self.driver.control(&self.state, request, call)
    }

    fn close(self: Box<Self>, call: &Call<'_>) -> io::Result<()> {
        self.driver.close(self.state, call)
    }
}
