//! The payload area of the gateway's ring, in which buffers come and go in any order.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use keelfs_base::Result;
use keelfs_wire::file::RING;
use keelfs_wire::{Ring, Span, Window};

use crate::kernel::device::TRANSFER_MAX_BYTES;

pub const PAGE_BYTES: usize = 4096;
/// A page for the headers of a write, and its bytes.
pub const RECEIVE_BYTES: usize = PAGE_BYTES + TRANSFER_MAX_BYTES;
/// The kernel's messages and fs-server's answers have separate room, so that reads from a slow
/// disk cannot keep other requests out.
pub const FOR_MESSAGES: Range<usize> = 0..2 * RECEIVE_BYTES;
pub const FOR_ANSWERS: Range<usize> = FOR_MESSAGES.end..RING.payload_bytes;

pub struct Pool {
    window: Window,
    /// Where the payload area begins in the ring's memory.
    start: usize,
    /// In the order of their offsets.
    used: RefCell<Vec<Span>>,
}

impl Pool {
    /// If the kernel has to fault a page in while it copies for a process that is being killed, it
    /// fails the program's call with `EIO`. So every page is made present first.
    #[allow(unsafe_code)]
    pub fn new(ring: &Ring) -> Result<Rc<Self>> {
        let area = ring.payload(Span::new(0, RING.payload_bytes))?;
        // SAFETY: it borrows only a `Buffer`'s own bytes, and a call holds on to the buffer that
        // fs-server fills until the reply has come.
        let window = unsafe { Window::new(ring.region().clone()) };
        if ring.region().lock(area).is_err() {
            for offset in (area.offset..area.end()).step_by(PAGE_BYTES) {
                std::hint::black_box(ring.region().word(offset).load(Relaxed));
            }
        }
        Ok(Rc::new(Self { window, start: area.offset, used: RefCell::default() }))
    }

    /// Takes the lowest room that is large enough, which is warm in the processor's cache.
    pub fn take(self: &Rc<Self>, part: Range<usize>, len: usize) -> Option<Buffer> {
        let (mut used, mut offset) = (self.used.borrow_mut(), part.start);
        let mut index = used.partition_point(|span| span.offset < part.start);
        while let Some(next) = used.get(index).filter(|next| next.offset < offset + len.max(1)) {
            (offset, index) = (next.end().next_multiple_of(PAGE_BYTES), index + 1);
        }
        (offset + len.max(1) <= part.end).then(|| {
            used.insert(index, Span::new(offset, len.max(1)));
            Buffer { pool: Rc::clone(self), span: Span::new(offset, len) }
        })
    }

    /// Where a part of the payload area lies in the ring's memory.
    pub fn locate(&self, span: Span) -> Span {
        Span::new(self.start + span.offset, span.len)
    }
}

/// Dropping it frees it, so a call keeps it for as long as fs-server may use it.
pub struct Buffer {
    pool: Rc<Pool>,
    pub span: Span,
}

impl Buffer {
    pub fn bytes(&self) -> &[u8] {
        self.pool.window.bytes(self.pool.locate(self.span))
    }

    #[allow(unsafe_code)]
    pub fn fill<T>(&mut self, fill: impl FnOnce(&mut [u8]) -> T) -> T {
        // SAFETY: it borrows only this buffer's bytes, which `&mut self` keeps from everyone else.
        let mut window = unsafe { Window::new(self.pool.window.region().clone()) };
        fill(window.bytes_mut(self.pool.locate(self.span)))
    }

    pub fn shorten(&mut self, len: usize) {
        self.span.len = self.span.len.min(len);
        let mut used = self.pool.used.borrow_mut();
        if let Some(span) = used.iter_mut().find(|span| span.offset == self.span.offset) {
            span.len = self.span.len.max(1);
        }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.pool.used.borrow_mut().retain(|span| span.offset != self.span.offset);
    }
}
