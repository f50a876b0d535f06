//! Which of an inode's flags a new file inherits, and which `chattr` may change.

use keelfs_base::{Errno, Error, Ino, Kind, Result};
use keelfs_ext4::raw::inode::{
    FLAG_APPEND_ONLY, FLAG_CASEFOLD, FLAG_DIRECTORY_SYNC, FLAG_ENCRYPTED, FLAG_EXTENTS,
    FLAG_IMMUTABLE, FLAG_INDEXED, FLAG_INLINE, FLAG_JOURNAL_DATA, FLAG_SYNC, FLAG_VERITY, Time,
};

use super::Ext;

/// The letters are those of `lsattr`. keelfs only keeps and passes on most of these.
const SECURE_UNDELETABLE_COMPRESSED: u32 = 0x7; // s, u, c
const NO_DUMP_NO_ATIME: u32 = 0xc0; // d, A
const COMPRESSION_STATE: u32 = 0x300;
const NOT_COMPRESSED: u32 = 0x400; // m
const NO_TAIL: u32 = 0x8000; // t
const TOP_DIRECTORY: u32 = 0x2_0000; // T
const BLOCKS_PAST_END: u32 = 0x40_0000;
const DAX: u32 = 0x200_0000; // x
const PROJECT_INHERITED: u32 = 0x2000_0000; // P

const PASSED_ON: u32 = SECURE_UNDELETABLE_COMPRESSED
    | FLAG_SYNC
    | NO_DUMP_NO_ATIME
    | FLAG_JOURNAL_DATA
    | NO_TAIL
    | FLAG_DIRECTORY_SYNC
    | DAX
    | PROJECT_INHERITED;
const SETTABLE: u32 =
    PASSED_ON | FLAG_IMMUTABLE | FLAG_APPEND_ONLY | TOP_DIRECTORY | BLOCKS_PAST_END;
/// Linux changes these by rebuilding the file.
const STRUCTURAL: u32 = FLAG_EXTENTS | FLAG_CASEFOLD;
const VISIBLE: u32 = SETTABLE
    | STRUCTURAL
    | COMPRESSION_STATE
    | NOT_COMPRESSED
    | FLAG_ENCRYPTED
    | FLAG_INDEXED
    | FLAG_VERITY
    | FLAG_INLINE;

fn allowed_on(kind: Kind) -> u32 {
    match kind {
        Kind::Directory => !0,
        Kind::File => !(FLAG_DIRECTORY_SYNC | TOP_DIRECTORY | PROJECT_INHERITED | FLAG_CASEFOLD),
        _ => NO_DUMP_NO_ATIME,
    }
}

/// The flags of a new file in a directory with these.
pub fn inherited(directory_flags: u32, kind: Kind) -> u32 {
    directory_flags & (PASSED_ON | NOT_COMPRESSED) & allowed_on(kind)
}

impl Ext {
    pub(super) fn visible_flags(&mut self, ino: Ino) -> Result<u32> {
        Ok(self.load(ino)?.raw.flags.get() & VISIBLE)
    }

    pub(super) fn change_flags(&mut self, ino: Ino, flags: u32) -> Result<()> {
        let mut inode = self.load(ino)?;
        let old = inode.raw.flags.get();
        let excludes_dax =
            flags & FLAG_JOURNAL_DATA | old & (FLAG_VERITY | FLAG_ENCRYPTED | FLAG_INLINE);
        if flags & !VISIBLE != 0
            || flags & SETTABLE & !allowed_on(inode.kind) != 0
            || flags & DAX != 0 && excludes_dax != 0
        {
            return Err(Errno::EOPNOTSUPP.into());
        }
        // A file keeps its extents if they are left out, as they are by `chattr =i`.
        if flags & !old & STRUCTURAL != 0 || old & !flags & FLAG_CASEFOLD != 0 {
            return Err(Error::unsupported("keelfs cannot change the flags e and F"));
        }
        inode.raw.flags = (old & !SETTABLE | flags & SETTABLE).into();
        inode.raw.set_time(Time::CHANGED, self.step.now);
        self.store(&inode)
    }
}
