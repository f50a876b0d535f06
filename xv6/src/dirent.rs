//! A directory entry: an inode number and a name, in a slot of fixed size.

use keelfs_base::Ino;
use keelfs_base::le::{get_u16, put_u16};

pub const ENTRY_BYTES: usize = 16;
pub const NAME_MAX_BYTES: usize = 14;

#[derive(Clone, Copy)]
pub struct Entry(pub [u8; ENTRY_BYTES]);

impl Entry {
    pub const FREE: Self = Self([0; ENTRY_BYTES]);

    /// `name` fits.
    pub fn new(name: &[u8], ino: Ino) -> Self {
        let mut entry = Self::FREE;
        put_u16(&mut entry.0, 0, ino.0 as u16);
        entry.0[2..][..name.len()].copy_from_slice(name);
        entry
    }

    /// A free slot has none.
    pub fn ino(&self) -> Option<Ino> {
        Some(Ino(get_u16(&self.0, 0).into())).filter(|ino| ino.0 != 0)
    }

    /// A name that fills its field has no NUL.
    pub fn name(&self) -> &[u8] {
        self.0[2..].split(|byte| *byte == 0).next().unwrap_or_default()
    }

    pub fn is_dots(&self) -> bool {
        matches!(self.name(), b"." | b"..")
    }

    pub fn has_valid_name(&self) -> bool {
        !self.name().is_empty() && !self.name().contains(&b'/')
    }
}
