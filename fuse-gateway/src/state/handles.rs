//! What each of the gateway's handles in fs-server is for.
//!
//! A handle is marked before it is opened, and unmarked after its close is submitted, which is
//! only once the step that gave it up has been committed. So a successor can close every handle
//! that is marked and has no use, and finds every other open.

use std::cell::RefCell;

use keelfs_base::{Errno, Ino, Result};
use keelfs_wire::file::{Handle, MAX_HANDLES};

use super::recovery::{HANDLES, HANDLES_USED, RecoveryState, Word};

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct OpenFile {
    pub ino: Ino,
    pub has_locked: bool,
    /// A program can store into the file through a mapping of it.
    pub is_mappable: bool,
    /// Its reads and writes do not go through the kernel's cache.
    pub is_uncached: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    Free,
    /// It belongs to a request that is not answered yet, or to nothing.
    Unassigned,
    /// The kernel's file handle.
    File(OpenFile),
    /// Keeps the inode's number from going to another file.
    Pin {
        ino: Ino,
        is_unlinked: bool,
    },
}

impl Use {
    fn encode(self) -> u64 {
        let (kind, ino, flags) = match self {
            Self::Free => (0, Ino(0), [false; 3]),
            Self::Unassigned => (1, Ino(0), [false; 3]),
            Self::File(file) => {
                (2, file.ino, [file.has_locked, file.is_mappable, file.is_uncached])
            }
            Self::Pin { ino, is_unlinked } => (3, ino, [is_unlinked, false, false]),
        };
        let [first, second, third] = flags.map(u64::from);
        u64::from(ino.0) << 32 | third << 4 | second << 3 | first << 2 | kind
    }

    fn decode(word: u64) -> Self {
        let ino = Ino((word >> 32) as u32);
        let [first, is_mappable, is_uncached] = [4, 8, 16].map(|bit| word & bit != 0);
        match word & 3 {
            0 => Self::Free,
            1 => Self::Unassigned,
            2 => Self::File(OpenFile { ino, has_locked: first, is_mappable, is_uncached }),
            _ => Self::Pin { ino, is_unlinked: first },
        }
    }
}

fn word(handle: Handle) -> Word {
    HANDLES.word(handle.0 as usize % HANDLES.words())
}

pub fn all(state: &RecoveryState) -> impl Iterator<Item = (Handle, Use)> {
    let handles = (0..state.get(HANDLES_USED) as u32).map(Handle);
    handles.map(|handle| (handle, Use::decode(state.get(word(handle)))))
}

pub struct Handles {
    state: RecoveryState,
    free: RefCell<Vec<Handle>>,
    /// Given up, and whether fs-server may have them open.
    to_close: RefCell<Vec<(Handle, bool)>>,
}

impl Handles {
    /// `is_claimed` says whether a request that may be sent again needs an unassigned handle.
    pub fn recover(state: RecoveryState, is_claimed: impl Fn(Handle) -> bool) -> Self {
        let with = |wanted| all(&state).filter(move |it| it.1 == wanted).map(|it| it.0);
        let to_close =
            with(Use::Unassigned).filter(|it| !is_claimed(*it)).map(|it| (it, true)).collect();
        Self {
            free: RefCell::new(with(Use::Free).collect()),
            to_close: RefCell::new(to_close),
            state,
        }
    }

    pub fn get(&self, handle: Handle) -> Use {
        Use::decode(self.state.get(word(handle)))
    }

    pub fn set(&self, handle: Handle, to: Use) {
        self.state.set(word(handle), to.encode());
    }

    pub fn take(&self) -> Result<OwnedHandle<'_>> {
        let unused = || {
            let number =
                Some(self.state.get(HANDLES_USED) as u32).filter(|it| *it < MAX_HANDLES)?;
            self.state.store(HANDLES_USED, u64::from(number) + 1);
            Some(Handle(number))
        };
        let handle = self.free.borrow_mut().pop().or_else(unused).ok_or(Errno::ENFILE)?;
        self.state.store(word(handle), Use::Unassigned.encode());
        Ok(self.adopt(handle))
    }

    /// Takes over a handle that is unassigned already.
    pub fn adopt(&self, handle: Handle) -> OwnedHandle<'_> {
        OwnedHandle { handles: self, handle, may_be_open: true }
    }

    pub fn release(&self, handle: Handle) {
        self.set(handle, Use::Unassigned);
        drop(self.adopt(handle));
    }

    /// Call it between steps. `close` says whether there was room to submit the request.
    /// Requests are served in order, so the number is then free at once.
    #[inline]
    pub fn close_released(&self, mut close: impl FnMut(Handle) -> bool) {
        let mut to_close = self.to_close.borrow_mut();
        while let Some((handle, _)) =
            to_close.pop_if(|(handle, is_open)| !*is_open || close(*handle))
        {
            self.state.store(word(handle), Use::Free.encode());
            self.free.borrow_mut().push(handle);
        }
    }

    pub fn has_released(&self) -> bool {
        !self.to_close.borrow().is_empty()
    }
}

/// A handle that a request holds. Dropping it closes it.
pub struct OwnedHandle<'a> {
    handles: &'a Handles,
    pub handle: Handle,
    pub may_be_open: bool,
}

impl OwnedHandle<'_> {
    pub fn keep(self, to: Use) -> Handle {
        let this = std::mem::ManuallyDrop::new(self);
        this.handles.set(this.handle, to);
        this.handle
    }
}

impl Drop for OwnedHandle<'_> {
    fn drop(&mut self) {
        self.handles.to_close.borrow_mut().push((self.handle, self.may_be_open));
    }
}
