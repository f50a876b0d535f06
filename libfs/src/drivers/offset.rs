//! The offset of an open file, for the drivers that keep one.

use std::io;
use std::sync::Mutex;

use keelfs_base::Errno;
use keelfs_client::locked;

use crate::driver::SeekTo;

/// As on Linux, an offset fits an `i64`.
pub(crate) const OFFSET_MAX: u64 = i64::MAX as u64;

/// It stays locked during a transfer, so threads that share it never use the same bytes.
#[derive(Default)]
pub(crate) struct Offset(Mutex<u64>);

impl Offset {
    /// Runs `step` on the offset, which becomes the second value that it returns.
    pub fn update<T>(&self, step: impl FnOnce(u64) -> io::Result<(T, u64)>) -> io::Result<T> {
        let mut offset = locked(&self.0);
        let (value, next) = step(*offset)?;
        *offset = next;
        Ok(value)
    }

    /// Runs `transfer` at the offset, and moves past the bytes that it counts.
    pub fn advance(&self, transfer: impl FnOnce(u64) -> io::Result<usize>) -> io::Result<usize> {
        self.update(|offset| transfer(offset).map(|count| (count, offset + count as u64)))
    }

    /// Seeks in a file without holes, whose size `len` finds. A failure changes nothing.
    pub fn seek(&self, to: SeekTo, len: impl Fn() -> io::Result<u64>) -> io::Result<u64> {
        self.update(|offset| {
            let target = match to {
                SeekTo::Start(target) => Some(target),
                SeekTo::Current(distance) => offset.checked_add_signed(distance),
                SeekTo::End(distance) => len()?.checked_add_signed(distance),
                SeekTo::Data(from) | SeekTo::Hole(from) if from >= len()? => {
                    return Err(Errno::ENXIO.into());
                }
                SeekTo::Data(from) => Some(from),
                SeekTo::Hole(_) => Some(len()?),
            };
            let target = valid(target.ok_or(Errno::EINVAL)?)?;
            Ok((target, target))
        })
    }
}

pub(crate) fn valid(offset: u64) -> io::Result<u64> {
    if offset <= OFFSET_MAX { Ok(offset) } else { Err(Errno::EINVAL.into()) }
}
