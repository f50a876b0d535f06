//! Words and copies: the ways into a region that need no agreement with its other holders.
//!
//! The compiler knows neither that a peer may write at any time, nor that a process may be killed
//! between two instructions and leave its stores to a successor. So each copy stands between two
//! compiler fences, which cost no instruction. A copy is then made once, and where it is written.
#![allow(unsafe_code)]

use std::ptr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64, compiler_fence};

use super::Region;
use crate::Span;

#[inline]
fn in_program_order(copy: impl FnOnce()) {
    compiler_fence(SeqCst);
    copy();
    compiler_fence(SeqCst);
}

impl Region {
    #[inline]
    pub fn word(&self, offset: usize) -> &AtomicU64 {
        assert!(offset.is_multiple_of(8));
        // SAFETY: in bounds and aligned, any bits are a valid value, and `self` keeps it mapped.
        unsafe { AtomicU64::from_ptr(self.pointer(offset, 8).cast()) }
    }

    #[inline]
    pub fn half_word(&self, offset: usize) -> &AtomicU32 {
        assert!(offset.is_multiple_of(4));
        // SAFETY: as in `word`.
        unsafe { AtomicU32::from_ptr(self.pointer(offset, 4).cast()) }
    }

    /// Copies bytes out. A peer that writes meanwhile can only garble the copy.
    #[inline]
    pub fn read(&self, offset: usize, into: &mut [u8]) {
        let from = self.pointer(offset, into.len());
        // SAFETY: both ranges are in bounds, and `copy` allows them to overlap.
        in_program_order(|| unsafe { ptr::copy(from, into.as_mut_ptr(), into.len()) });
    }

    #[inline]
    pub fn write(&self, offset: usize, from: &[u8]) {
        let into = self.pointer(offset, from.len());
        // SAFETY: as in `read`.
        in_program_order(|| unsafe { ptr::copy(from.as_ptr(), into, from.len()) });
    }

    #[inline]
    pub fn zero(&self, span: Span) {
        let into = self.pointer(span.offset, span.len);
        // SAFETY: the range is in bounds.
        in_program_order(|| unsafe { ptr::write_bytes(into, 0, span.len) });
    }
}
