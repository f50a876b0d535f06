//! The drivers of null, zero, full and random.

use std::io;

use keelfs_base::Errno;

use crate::driver::{Call, Control, Driver, Opening, SeekTo};

/// A device without state or position: seeking succeeds, and changes nothing.
pub(crate) struct Memory {
    fill: fn(&mut [u8]) -> io::Result<usize>,
    swallow: fn(&[u8]) -> io::Result<usize>,
}

impl Memory {
    pub const NULL: Self = Self { fill: |_| Ok(0), swallow: |bytes| Ok(bytes.len()) };
    pub const ZERO: Self = Self { fill: fill_with_zeros, ..Self::NULL };
    pub const FULL: Self = Self { swallow: |_| Err(Errno::ENOSPC.into()), ..Self::ZERO };
    pub const RANDOM: Self = Self { fill: fill_at_random, ..Self::NULL };
}

fn fill_with_zeros(buffer: &mut [u8]) -> io::Result<usize> {
    buffer.fill(0);
    Ok(buffer.len())
}

/// People make keys from this, so it uses the kernel's generator.
fn fill_at_random(buffer: &mut [u8]) -> io::Result<usize> {
    getrandom::fill(buffer).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(buffer.len())
}

impl Driver for Memory {
    type State = ();

    fn open(&self, _: &Opening<'_>, _: &Call<'_>) -> io::Result<()> {
        Ok(())
    }

    fn read(&self, _: &(), buffer: &mut [u8], _: &Call<'_>) -> io::Result<usize> {
        (self.fill)(buffer)
    }

    fn write(&self, _: &(), bytes: &[u8], _: &Call<'_>) -> io::Result<usize> {
        (self.swallow)(bytes)
    }

    fn seek(&self, _: &(), _: SeekTo, _: &Call<'_>) -> io::Result<u64> {
        Ok(0)
    }

    fn control(&self, _: &(), request: Control<'_>, _: &Call<'_>) -> io::Result<u64> {
        match request {
            Control::ReadAt(buffer, _) => Ok((self.fill)(buffer)? as u64),
            Control::WriteAt(bytes, _) => Ok((self.swallow)(bytes)? as u64),
            other => other.unhandled(),
        }
    }
}
