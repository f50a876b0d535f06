//! Memory that several processes map, and that outlives any one of them.
//!
//! A [`Region`] is only ever copied from, copied to, or used as atomic words, so it is safe
//! to share with an untrusted peer. A [`Window`] gives out slices, and is for memory whose
//! protocol gives each byte one writer at a time.
//!
//! An offset outside the region is a bug in the caller and panics. Offsets from a peer go
//! through [`Span::within`] first.
#![allow(unsafe_code)]

#[cfg(not(feature = "loom"))]
mod access;
#[cfg(feature = "loom")]
mod model;
mod window;

use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::Arc;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, mmap_anonymous, munmap};
use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::{Whence, lseek};

use crate::Span;
use keelfs_base::Errno;
pub use window::Window;

/// Each piece of a region takes a descriptor in every process that maps it.
const MAX_PIECES: usize = 64;
/// A multiple of every size of page.
const PIECE_UNIT_BYTES: usize = 64 << 10;

struct Mapping {
    base: NonNull<u8>,
    size: usize,
    /// Mapped end to end. There is at least one.
    memfds: Vec<OwnedFd>,
    #[cfg(feature = "loom")]
    model: model::Model,
}

// SAFETY: the mapping belongs to no thread, and stays valid until it is dropped.
unsafe impl Send for Mapping {}
// SAFETY: shared access is by atomics and raw copies, which other processes race with anyway.
unsafe impl Sync for Mapping {}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the range that `mmap` returned, and every borrow of it has ended.
        let _ = unsafe { munmap(self.base.cast(), self.size) };
    }
}

/// A mapped, sealed memfd. Clones share the mapping. New memory reads as zeros, and costs
/// nothing until it is touched.
#[derive(Clone)]
pub struct Region(Arc<Mapping>);

impl Region {
    pub fn create(name: &str, size: usize) -> io::Result<Self> {
        Self::map(sealed_memfd(name, size)?)
    }

    /// `ulimit -f` binds a memfd as it does a file, so this takes as many as it needs.
    pub fn create_in_pieces(name: &str, size: usize) -> io::Result<Self> {
        let limit = getrlimit(Resource::RLIMIT_FSIZE)?.0.min(isize::MAX as u64) as usize;
        let piece_bytes = limit - limit % PIECE_UNIT_BYTES;
        if piece_bytes.saturating_mul(MAX_PIECES) < size {
            return Err(Errno::EFBIG.into());
        }
        let starts = (0..size).step_by(piece_bytes.max(1));
        let pieces = starts.map(|start| sealed_memfd(name, piece_bytes.min(size - start)));
        Self::map_pieces(pieces.collect::<io::Result<_>>()?)
    }

    /// Maps a region that another process created.
    pub fn map(memfd: OwnedFd) -> io::Result<Self> {
        Self::map_pieces(vec![memfd])
    }

    pub fn map_pieces(memfds: Vec<OwnedFd>) -> io::Result<Self> {
        let sizes = memfds.iter().map(sealed_size).collect::<io::Result<Vec<_>>>()?;
        let size = sizes.iter().try_fold(0usize, |sum, size| sum.checked_add(size.get()));
        let size = size.and_then(NonZeroUsize::new).ok_or(Errno::EINVAL)?;
        // SAFETY: the kernel picks an unused address.
        let base =
            unsafe { mmap_anonymous(None, size, ProtFlags::PROT_NONE, MapFlags::MAP_PRIVATE) }?;
        let mapping = Mapping {
            base: base.cast(),
            size: size.get(),
            memfds,
            #[cfg(feature = "loom")]
            model: model::Model::default(),
        };
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        let (flags, mut address) = (MapFlags::MAP_SHARED | MapFlags::MAP_FIXED, base.addr());
        for (memfd, size) in mapping.memfds.iter().zip(sizes) {
            // SAFETY: the range is part of the one just reserved, which nothing uses yet, and the
            // seal keeps every page backed.
            unsafe { mmap(Some(address), size, access, flags, memfd, 0) }?;
            address = address.saturating_add(size.get());
        }
        Ok(Self(Arc::new(mapping)))
    }

    /// What another process needs for [`Self::map_pieces`].
    pub fn pieces(&self) -> &[OwnedFd] {
        &self.0.memfds
    }

    #[inline]
    pub fn size(&self) -> usize {
        self.0.size
    }

    #[inline]
    fn pointer(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset <= self.size() && len <= self.size() - offset, "outside the region");
        self.0.base.as_ptr().wrapping_add(offset)
    }

    /// Has the kernel provide these pages in one call, which costs less than a fault for each.
    /// A kernel that cannot leaves them to the faults.
    pub fn populate(&self, span: Span) {
        let start = span.offset - span.offset % PIECE_UNIT_BYTES;
        let len = span.end() - start;
        // SAFETY: the range is mapped, and this advice changes no byte.
        unsafe { libc::madvise(self.pointer(start, len).cast(), len, libc::MADV_POPULATE_WRITE) };
    }

    /// Makes these pages present and keeps them so, if the limit on locked memory allows.
    pub fn lock(&self, span: Span) -> io::Result<()> {
        // SAFETY: the range is mapped, and locking it changes no byte.
        Errno::result(unsafe {
            libc::mlock(self.pointer(span.offset, span.len).cast(), span.len)
        })?;
        Ok(())
    }

    pub fn to_vec(&self, span: Span) -> Vec<u8> {
        let mut bytes = vec![0; span.len];
        self.read(span.offset, &mut bytes);
        bytes
    }
}

fn sealed_memfd(name: &str, size: usize) -> io::Result<OwnedFd> {
    let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
    let file = File::from(memfd_create(name, flags)?);
    file.set_len(size as u64)?;
    let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
    fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
    Ok(file.into())
}

fn sealed_size(memfd: &OwnedFd) -> io::Result<NonZeroUsize> {
    let seals = SealFlag::from_bits_truncate(fcntl(memfd, FcntlArg::F_GET_SEALS)?);
    if !seals.contains(SealFlag::F_SEAL_SHRINK) {
        return Err(io::Error::other("the shared memory is not sealed against shrinking"));
    }
    // Not `fstat`: a confined server may make no call that can also take a path.
    let size = usize::try_from(lseek(memfd, 0, Whence::SeekEnd)?).ok();
    Ok(size.and_then(NonZeroUsize::new).ok_or(Errno::EINVAL)?)
}

/// The first piece, which is the whole of a region from [`Region::create`].
impl AsFd for Region {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.memfds[0].as_fd()
    }
}

#[cfg(all(test, not(feature = "loom")))]
mod tests {
    use super::*;

    #[test]
    fn a_second_mapping_sees_the_same_bytes_and_cannot_shrink_them() {
        let first = Region::create("test", 8192).unwrap();
        let second = Region::map(first.as_fd().try_clone_to_owned().unwrap()).unwrap();
        first.write(5000, b"keel");
        assert_eq!(second.to_vec(Span::new(5000, 4)), b"keel");
        assert_eq!(nix::unistd::ftruncate(&second, 0), Err(Errno::EPERM));
    }
}
