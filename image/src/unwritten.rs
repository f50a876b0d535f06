//! The unwritten extents of a host's file. They read as zeros and `SEEK_DATA` passes over them,
//! but a block map lists them, so a faithful copy of an image keeps them.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use keelfs_base::Errno;

const FS_IOC_FIEMAP: u32 = 0xc020_660b;
const EXTENT_UNWRITTEN: u32 = 0x800;
const BATCH_EXTENTS: usize = 32;

/// `struct fiemap_extent`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Extent {
    logical: u64,
    physical: u64,
    len: u64,
    reserved: [u64; 2],
    flags: u32,
    padding: [u32; 3],
}

/// `struct fiemap`, with its array.
#[derive(Default)]
#[repr(C)]
struct Request {
    start: u64,
    len: u64,
    flags: u32,
    mapped_extents: u32,
    capacity: u32,
    reserved: u32,
    extents: [Extent; BATCH_EXTENTS],
}

/// Those in `range`, in order. A host without FIEMAP has none that a block map would show.
pub fn unwritten_extents(file: &File, range: Range<u64>) -> io::Result<Vec<Range<u64>>> {
    Ok(extents_with(EXTENT_UNWRITTEN, file, range)?.unwrap_or_default())
}

/// Whether some of the first `size` bytes are neither written nor reserved, if the host can tell.
pub fn lacks_extents(file: &File, size: u64) -> io::Result<bool> {
    let bytes = |all: Vec<Range<u64>>| all.iter().map(|it| it.end.saturating_sub(it.start)).sum();
    Ok(extents_with(0, file, 0..size)?.map_or(size, bytes) < size)
}

/// Those that have all of `flags`. `None` on a host without FIEMAP.
fn extents_with(
    flags: u32,
    file: &File,
    mut range: Range<u64>,
) -> io::Result<Option<Vec<Range<u64>>>> {
    let mut found = Vec::new();
    while !range.is_empty() {
        let (start, len) = (range.start, range.end - range.start);
        let mut request =
            Request { start, len, capacity: BATCH_EXTENTS as u32, ..Request::default() };
        #[allow(unsafe_code)]
        // SAFETY: `request` has the kernel's layout, and room for the `capacity` that it states.
        let status = unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP as _, &raw mut request) };
        match Errno::result(status) {
            Err(Errno::EOPNOTSUPP | Errno::ENOTTY) => return Ok(None),
            outcome => outcome?,
        };
        let extents = &request.extents[..BATCH_EXTENTS.min(request.mapped_extents as usize)];
        let cut = |it: &Extent| it.logical.max(start)..(it.logical + it.len).min(range.end);
        found.extend(extents.iter().filter(|it| it.flags & flags == flags).map(cut));
        match extents.get(BATCH_EXTENTS - 1).map(cut) {
            Some(last) if last.end > start => range.start = last.end,
            _ => break,
        }
    }
    Ok(Some(found))
}
