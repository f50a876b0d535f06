//! Slices of shared memory, for the paths on which a copy would cost too much.
#![allow(unsafe_code)]

use std::io::{IoSlice, IoSliceMut};
use std::{ptr, slice};

use keelfs_base::{Errno, Error, Result};

use super::Region;
use crate::Span;

/// In-place access to a region whose other holders are trusted: the cache for a server, or its
/// own ring for a client.
pub struct Window(Region);

impl Window {
    /// # Safety
    ///
    /// While a slice from this window lives, nobody may write its bytes in any other way: not
    /// through another window, a [`Region`], or another process. While a mutable one lives,
    /// nothing else in this process may read them. The compiler cannot see to that, so the
    /// caller must borrow only bytes that a protocol has given to it.
    ///
    /// ```compile_fail,E0133
    /// # use keelfs_wire::{Region, Window};
    /// let window = Window::new(Region::create("example", 4096).unwrap());
    /// ```
    pub unsafe fn new(region: Region) -> Self {
        Self(region)
    }

    pub fn region(&self) -> &Region {
        &self.0
    }

    #[inline]
    pub fn bytes(&self, span: Span) -> &[u8] {
        // SAFETY: in bounds; no other holder writes these bytes, as `new` demands.
        unsafe { slice::from_raw_parts(self.0.pointer(span.offset, span.len), span.len) }
    }

    #[inline]
    pub fn bytes_mut(&mut self, span: Span) -> &mut [u8] {
        // SAFETY: in bounds; no other holder uses these bytes, as `new` demands.
        unsafe { slice::from_raw_parts_mut(self.0.pointer(span.offset, span.len), span.len) }
    }

    #[inline]
    pub fn copy(&mut self, from: Span, to_offset: usize) {
        let (source, target) =
            (self.0.pointer(from.offset, from.len), self.0.pointer(to_offset, from.len));
        // SAFETY: both ranges are in bounds, and `&mut self` excludes this window's slices.
        unsafe { ptr::copy(source, target, from.len) }
    }

    /// The sources of a vectored write.
    pub fn gather(&self, spans: &[Span]) -> Result<Vec<IoSlice<'_>>> {
        spans.iter().map(|span| Ok(IoSlice::new(self.bytes(span.within(self.0.size())?)))).collect()
    }

    /// The targets of a vectored read. Spans that overlap are refused.
    pub fn scatter(&mut self, spans: &[Span]) -> Result<Vec<IoSliceMut<'_>>> {
        let mut sorted =
            spans.iter().map(|span| span.within(self.0.size())).collect::<Result<Vec<_>>>()?;
        sorted.sort_unstable_by_key(|span| span.offset);
        if sorted.windows(2).any(|pair| pair[0].end() > pair[1].offset) {
            return Err(Error::new(Errno::EFAULT, "the targets of a read overlap"));
        }
        let slice = |span: &Span| {
            let start = self.0.pointer(span.offset, span.len);
            // SAFETY: as in `bytes_mut`, and the spans are disjoint.
            IoSliceMut::new(unsafe { slice::from_raw_parts_mut(start, span.len) })
        };
        Ok(spans.iter().map(slice).collect())
    }
}

#[cfg(all(test, not(feature = "loom")))]
mod tests {
    use super::*;

    #[test]
    fn spans_from_a_peer_are_checked() {
        // SAFETY: nobody else has the region.
        let mut window = unsafe { Window::new(Region::create("test", 4096).unwrap()) };
        assert!(window.scatter(&[Span::new(0, 10), Span::new(10, 10)]).is_ok());
        assert!(window.scatter(&[Span::new(9, 10), Span::new(0, 10)]).is_err());
        assert!(window.gather(&[Span::new(usize::MAX, 2)]).is_err());
        assert!(window.gather(&[Span::new(4090, 7)]).is_err());
    }
}
