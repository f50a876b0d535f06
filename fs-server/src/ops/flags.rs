//! The flags of `lsattr` and `chattr`, and who may change them.

use keelfs_base::{Result, Stat};
use keelfs_wire::file::Place;

use super::Call;
use super::access::permitted_if;

/// The numbers are Linux's, for every file system.
const IMMUTABLE: u32 = 0x10;
const APPEND_ONLY: u32 = 0x20;
pub const NO_ATIME: u32 = 0x80;
const JOURNAL_DATA: u32 = 0x4000;

impl Call<'_> {
    pub(super) fn get_flags(&mut self, at: Place<'_>) -> Result<u32> {
        let stat = self.resolve(at)?;
        self.engine.volume.flags(stat.ino)
    }

    pub(super) fn set_flags(&mut self, at: Place<'_>, flags: u32) -> Result<Stat> {
        let stat = self.resolve(at)?;
        self.engine.begin_change()?;
        permitted_if(self.owns(&stat))?;
        let before = self.engine.volume.flags(stat.ino)?;
        let needs_root = (before ^ flags) & (IMMUTABLE | APPEND_ONLY | JOURNAL_DATA) != 0;
        permitted_if(self.caller.is_root() || !needs_root)?;
        self.engine.volume.set_flags(stat.ino, flags)?;
        let after = self.engine.volume.flags(stat.ino)?;
        permitted_if(before & after & IMMUTABLE == 0 || before == after)?;
        self.inode_changed(stat.ino);
        self.engine.volume.stat(stat.ino)
    }
}
