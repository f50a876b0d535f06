//! Writes that bypass the kernel's cache.
//!
//! A new file that is opened only to write does so. The kernel then neither cuts a write at a page
//! nor asks for the file's capabilities first, which saves a sixth of the requests of `tar -x`.
//!
//! Once the file is opened a second time, it can have cached pages. The kernel drops those that a
//! write covers, but may read them again before the write is made. So they are dropped once more
//! before it is answered. If a program has stored into one through a mapping, it comes back to us
//! with the old bytes, which are then replaced with those of the write.

use std::rc::Rc;

use keelfs_base::{Ino, Result};
use keelfs_wire::Span;
use keelfs_wire::file::Reply;

use crate::gateway::UncachedWrite;
use crate::job::Job;

impl Job<'_> {
    /// Runs `write`, which puts the bytes `from` at `offset`, and keeps the kernel's cache true.
    pub async fn write_uncached(
        &self,
        offset: u64,
        from: Span,
        write: impl Future<Output = Result<Reply>>,
    ) -> Result<Reply> {
        let bytes = self.link.ring.read_payload(from)?;
        let ours = Rc::new(UncachedWrite { ino: self.ino, offset, bytes });
        self.volatile.uncached_writes.borrow_mut().push(Rc::clone(&ours));
        let outcome = write.await;
        drop(self.take_buffer());
        if self.may_be_cached(self.ino) {
            self.flush_pages(self.ino, offset..offset.saturating_add(from.len as u64)).await;
        }
        self.volatile.uncached_writes.borrow_mut().retain(|other| !Rc::ptr_eq(other, &ours));
        outcome
    }

    pub fn may_be_cached(&self, ino: Ino) -> bool {
        self.inodes.known(ino).is_none_or(|known| known.may_be_cached)
    }

    /// For pages that are written back at `offset`. Call it just before they are submitted.
    pub fn apply_uncached_writes(&self, offset: u64, pages: Span) {
        for write in self.volatile.uncached_writes.borrow().iter().filter(|it| it.ino == self.ino) {
            let start = offset.max(write.offset);
            let end = (offset + pages.len as u64).min(write.offset + write.bytes.len() as u64);
            if start < end {
                let bytes =
                    &write.bytes[(start - write.offset) as usize..][..(end - start) as usize];
                let place = self.pool.locate(pages).offset + (start - offset) as usize;
                self.link.ring.region().write(place, bytes);
            }
        }
    }
}
