//! [`Ext`] as a [`Volume`].

use keelfs_base::{BlockNo, Ino, Kind, Result, Run, Stat, Summary, VolumeStat, unless_damaged};
use keelfs_block_server::Cache;
use keelfs_ext4::raw::features::Features;
use keelfs_ext4::raw::resize_marks::borrowed_log;
use keelfs_ext4::raw::{dirent, inode};
use keelfs_wire::file::{CheckReport, DirEntry, Lease, Location, ScrubCursor, SeekTarget};

use super::Ext;
use crate::volume::{Buffer, LinkChange, NewInode, Progress, Step, Update, Volume, VolumeState};

impl Volume for Ext {
    fn cache(&mut self) -> &mut Cache {
        &mut self.cache
    }

    fn state(&mut self) -> &mut VolumeState {
        &mut self.state
    }

    fn begin_step(&mut self, step: Step) {
        (self.step, self.is_step_synchronous) = (step, false);
        self.orphans.begin_step();
    }

    fn forget_step(&mut self) {
        self.orphans.forget_step();
    }

    fn is_step_synchronous(&self) -> bool {
        self.is_step_synchronous
    }

    fn root(&self) -> Ino {
        inode::ROOT
    }

    fn name_max_bytes(&self) -> usize {
        dirent::NAME_MAX_BYTES
    }

    fn read_only_reason(&self) -> Option<&str> {
        self.read_only_reason.as_deref()
    }

    fn describe(&mut self, freeing_bytes: u64) -> Result<VolumeStat> {
        self.volume_stat(freeing_bytes)
    }

    fn inherits_group(&self) -> bool {
        self.layout.defaults.inherits_group
    }

    fn set_label(&mut self, label: &[u8]) -> Result<()> {
        self.change_label(label)
    }

    fn free_runs(&mut self, range: Run) -> Result<(Vec<Run>, BlockNo)> {
        self.list_free(range)
    }

    fn check(&mut self) -> Result<CheckReport> {
        self.journal_damage.clone().map_or_else(|| self.check_volume(), Err)
    }

    fn scrub(&mut self, cursor: ScrubCursor) -> Result<Option<ScrubCursor>> {
        self.scrub_from(cursor)
    }

    fn summarize(&mut self) -> Result<Summary> {
        self.summary()
    }

    fn is_marked_in_use(&mut self) -> Result<bool> {
        let (superblock, mut marks) = (self.superblock()?, Features::NEEDS_RECOVERY);
        marks.set(Features::ORPHAN_PRESENT, !self.had_errors);
        Ok(superblock.features().intersects(marks) || borrowed_log(&superblock).is_some())
    }

    fn mark_in_use(&mut self) -> Result<()> {
        self.set_in_use_mark()
    }

    fn mark_clean(&mut self, found_corruption: bool) -> Result<()> {
        self.set_clean_mark(found_corruption)
    }

    fn prepare_to_commit(&mut self) -> Result<()> {
        self.store_free_counts()
    }

    fn is_in_use(&mut self, ino: Ino) -> Result<bool> {
        if !self.layout.is_visible(ino) {
            return Ok(false);
        }
        if !self.is_read_only {
            return Ok(self.is_allocated(ino)?);
        }
        // Only a change needs the bitmap to be right.
        Ok(match unless_damaged(self.is_allocated(ino))? {
            Some(true) => true,
            Some(false) => unless_damaged(self.load(ino))?.is_some_and(|it| it.raw.links != 0),
            None => self.load(ino)?.raw.links != 0,
        })
    }

    fn stat(&mut self, ino: Ino) -> Result<Stat> {
        Ok(self.load(ino)?.stat(&self.layout))
    }

    fn create(&mut self, parent: Ino, new: NewInode<'_>) -> Result<Ino> {
        self.create_inode(parent, new)
    }

    fn update(&mut self, ino: Ino, update: Update) -> Result<()> {
        self.update_inode(ino, update)
    }

    fn mark_accessed(&mut self, ino: Ino) -> Result<()> {
        let mut inode = self.load(ino)?;
        inode.raw.set_time(inode::Time::ACCESSED, self.step.now);
        self.store(&inode)?;
        self.is_step_synchronous = false;
        Ok(())
    }

    fn flags(&mut self, ino: Ino) -> Result<u32> {
        self.visible_flags(ino)
    }

    fn set_flags(&mut self, ino: Ino, flags: u32) -> Result<()> {
        self.change_flags(ino, flags)
    }

    fn change_links(&mut self, ino: Ino, change: LinkChange) -> Result<u32> {
        self.adjust_links(ino, change)
    }

    fn lease(&mut self, stat: Stat, inodes: u32) -> Result<Option<Lease>> {
        self.grant_lease(stat, inodes)
    }

    fn read_link(&mut self, ino: Ino) -> Result<Vec<u8>> {
        let link = self.load_readable(ino)?;
        Ok(self.symlink_target(&link)?)
    }

    fn lookup(&mut self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        self.find_entry(directory, name)
    }

    fn read_dir(&mut self, directory: Ino, cookie: u64) -> Result<Vec<DirEntry>> {
        match self.list_entries(directory, cookie) {
            Err(error) if self.is_read_only && error.is_damage() => {
                self.list_sound_entries(directory, cookie, error)
            }
            listed => listed,
        }
    }

    fn add_entry(&mut self, directory: Ino, name: &[u8], ino: Ino, kind: Kind) -> Result<()> {
        self.insert_entry(directory, name, ino, kind)
    }

    fn remove_entry(&mut self, directory: Ino, name: &[u8]) -> Result<()> {
        self.change_entry(directory, name, None)
    }

    fn set_entry(&mut self, directory: Ino, name: &[u8], ino: Ino, kind: Kind) -> Result<()> {
        self.change_entry(directory, name, Some((ino, kind)))
    }

    fn check_contents_writable(&mut self, ino: Ino) -> Result<()> {
        self.load_writable(ino).map(drop)
    }

    fn read(&mut self, ino: Ino, offset: u64, into: Buffer<'_>) -> Result<()> {
        self.read_file(ino, offset, into)
    }

    fn locate(&mut self, ino: Ino, offset: u64, len: u64) -> Result<Option<Location>> {
        self.locate_bytes(ino, offset, len)
    }

    fn write(&mut self, ino: Ino, offset: u64, from: Buffer<'_>) -> Result<usize> {
        self.write_file(ino, offset, from)
    }

    fn set_size(&mut self, ino: Ino, size: u64) -> Result<Progress> {
        self.resize(ino, size)
    }

    fn trim(&mut self, ino: Ino) -> Result<Progress> {
        let inode = self.load(ino)?;
        self.check_not_hidden(&inode)?;
        self.trim_inode(inode)
    }

    fn records_truncations(&self) -> bool {
        true
    }

    fn needs_trim(&mut self, ino: Ino) -> Result<bool> {
        self.has_bytes_past_end(ino)
    }

    fn allocate(&mut self, ino: Ino, offset: u64, len: u64, keep_size: bool) -> Result<u64> {
        self.preallocate(ino, offset, len, keep_size)
    }

    fn punch_hole(&mut self, ino: Ino, offset: u64, len: u64) -> Result<Progress> {
        self.punch(ino, offset, len)
    }

    fn seek(&mut self, ino: Ino, offset: u64, target: SeekTarget) -> Result<u64> {
        self.seek_file(ino, offset, target)
    }

    fn xattrs(&mut self, ino: Ino) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        self.visible_xattrs(ino)
    }

    fn set_xattr(&mut self, ino: Ino, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.change_xattr(ino, name, value)
    }

    fn orphans(&mut self) -> Result<Vec<Ino>> {
        self.orphan_inodes()
    }

    fn set_orphan(&mut self, ino: Ino, is_orphan: bool) -> Result<()> {
        let mut inode = self.load(ino)?;
        self.check_not_hidden(&inode)?;
        self.list_as_orphan(&mut inode, is_orphan)?;
        self.store(&inode)
    }

    fn delete(&mut self, ino: Ino) -> Result<Progress> {
        self.delete_inode(ino)
    }
}
