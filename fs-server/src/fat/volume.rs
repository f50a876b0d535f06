//! [`Fat`] as a [`Volume`].

use keelfs_base::{BlockNo, Errno, Error, Ino, Kind, Result, Run, Stat, Summary, VolumeStat};
use keelfs_block_server::Cache;
use keelfs_fat::name::NAME_MAX_BYTES;
use keelfs_wire::file::{CheckReport, DirEntry, ScrubCursor, SeekTarget};

use super::Fat;
use super::inodes::{INODES_MAX, ROOT};
use crate::volume::{
    Buffer, LinkChange, Move, NewInode, Progress, Step, Update, Volume, VolumeState,
};

fn lacks(what: &str) -> Error {
    Error::unsupported(format_args!("Operation not supported: FAT has no {what}"))
}

impl Volume for Fat {
    fn cache(&mut self) -> &mut Cache {
        &mut self.cache
    }

    fn state(&mut self) -> &mut VolumeState {
        &mut self.state
    }

    fn begin_step(&mut self, step: Step) {
        (self.now, self.removed) = (step.now, None);
        self.derived.begin_step();
        if self.cache.is_in_closed_transaction(self.cache.last_change()) {
            self.pending.begin_transaction();
        }
    }

    fn forget_step(&mut self) {
        self.inodes.abandon();
        self.derived.forget_step();
    }

    fn has_staged(&self) -> bool {
        self.inodes.has_staged()
    }

    fn write_intent(&mut self, sequence: u64) {
        self.inodes.write_intent(sequence);
    }

    fn apply_intent(&mut self) {
        self.inodes.apply();
    }

    fn root(&self) -> Ino {
        ROOT
    }

    fn name_max_bytes(&self) -> usize {
        NAME_MAX_BYTES
    }

    fn ignores_case(&self) -> bool {
        true
    }

    fn read_only_reason(&self) -> Option<&str> {
        self.read_only_reason.as_deref()
    }

    fn describe(&mut self, freeing_bytes: u64) -> Result<VolumeStat> {
        self.count_free()?;
        let blocks = u64::from(self.geometry.clusters);
        let freeing = freeing_bytes / u64::from(self.geometry.cluster_bytes);
        let free_blocks = (self.state.free_blocks + freeing).min(blocks);
        Ok(VolumeStat {
            format: self.geometry.width.name().to_owned(),
            label: self.label()?,
            root: ROOT,
            block_bytes: self.geometry.cluster_bytes,
            blocks,
            free_blocks,
            available_blocks: free_blocks,
            inodes: INODES_MAX.into(),
            free_inodes: self.inodes.unused().into(),
            name_max_bytes: NAME_MAX_BYTES as u32,
            disk_bytes: 0,
            read_only: None,
        })
    }

    fn set_label(&mut self, label: &[u8]) -> Result<()> {
        self.store_label(label)
    }

    fn free_runs(&mut self, range: Run) -> Result<(Vec<Run>, BlockNo)> {
        self.list_free(range)
    }

    fn check(&mut self) -> Result<CheckReport> {
        self.check_volume()
    }

    fn scrub(&mut self, cursor: ScrubCursor) -> Result<Option<ScrubCursor>> {
        self.scrub_from(cursor)
    }

    fn summarize(&mut self) -> Result<Summary> {
        self.summary()
    }

    /// A dirty flag that was found is not ours to clear.
    fn is_marked_in_use(&mut self) -> Result<bool> {
        Ok(false)
    }

    fn mark_in_use(&mut self) -> Result<()> {
        self.set_dirty_flag()
    }

    fn mark_clean(&mut self, found_corruption: bool) -> Result<()> {
        self.clear_dirty_flag(found_corruption)
    }

    fn prepare_to_commit(&mut self) -> Result<()> {
        Ok(())
    }

    fn is_in_use(&mut self, ino: Ino) -> Result<bool> {
        Ok(ino == ROOT || self.inodes.get(ino).home.is_some())
    }

    fn stat(&mut self, ino: Ino) -> Result<Stat> {
        self.stat_file(ino)
    }

    fn create(&mut self, parent: Ino, new: NewInode<'_>) -> Result<Ino> {
        self.create_file(parent, new.content)
    }

    fn update(&mut self, ino: Ino, update: Update) -> Result<()> {
        self.update_file(ino, update)
    }

    fn mark_accessed(&mut self, ino: Ino) -> Result<()> {
        self.update_file(ino, Update { accessed: Some(self.now), ..Update::default() })
    }

    fn flags(&mut self, _: Ino) -> Result<u32> {
        Ok(0)
    }

    fn set_flags(&mut self, _: Ino, flags: u32) -> Result<()> {
        if flags == 0 { Ok(()) } else { Err(lacks("file flags")) }
    }

    /// A file has its one link for as long as it has an entry.
    fn change_links(&mut self, ino: Ino, _: LinkChange) -> Result<u32> {
        Ok(u32::from(!self.load(ino)?.is_nameless()))
    }

    fn read_link(&mut self, _: Ino) -> Result<Vec<u8>> {
        Err(Errno::EINVAL.into())
    }

    fn lookup(&mut self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        self.find_entry(directory, name)
    }

    fn read_dir(&mut self, directory: Ino, cookie: u64) -> Result<Vec<DirEntry>> {
        self.list_entries(directory, cookie)
    }

    fn add_entry(&mut self, directory: Ino, name: &[u8], ino: Ino, _: Kind) -> Result<()> {
        self.insert_entry(directory, name, ino)
    }

    fn remove_entry(&mut self, directory: Ino, name: &[u8]) -> Result<()> {
        self.delete_entry(directory, name)
    }

    /// In an exchange of two names, no order of writes would keep both files.
    fn set_entry(&mut self, directory: Ino, name: &[u8], ino: Ino, _: Kind) -> Result<()> {
        match name {
            b".." => self.set_parent(directory, ino),
            _ => Err(Error::invalid("two names on FAT cannot be exchanged")),
        }
    }

    fn move_entry(&mut self, Move { from, to, replaces, .. }: Move<'_>) -> Result<()> {
        self.rename_entry(from, to, replaces)
    }

    fn read(&mut self, ino: Ino, offset: u64, into: Buffer<'_>) -> Result<()> {
        self.read_file(ino, offset, into)
    }

    fn write(&mut self, ino: Ino, offset: u64, from: Buffer<'_>) -> Result<usize> {
        self.write_file(ino, offset, from)
    }

    fn prepare_size(&mut self, ino: Ino, size: u64) -> Result<Progress> {
        let is_reached = self.grow_file(ino, size)? >= size;
        Ok(if is_reached { Progress::Finished } else { Progress::Unfinished })
    }

    fn set_size(&mut self, ino: Ino, size: u64) -> Result<Progress> {
        self.cut_file(ino, size)
    }

    fn trim(&mut self, ino: Ino) -> Result<Progress> {
        let file = self.load(ino)?;
        if file.is_directory() { Ok(Progress::Finished) } else { self.trim_file(file) }
    }

    fn needs_trim(&mut self, _: Ino) -> Result<bool> {
        Ok(false)
    }

    fn allocate(&mut self, ino: Ino, offset: u64, len: u64, keep_size: bool) -> Result<u64> {
        let end = offset.saturating_add(len);
        if keep_size && end > self.load(ino)?.entry.size() {
            return Err(lacks("space past the end of a file"));
        }
        Ok(self.grow_file(ino, end)?.saturating_sub(offset).min(len))
    }

    fn punch_hole(&mut self, _: Ino, _offset: u64, _len: u64) -> Result<Progress> {
        Err(lacks("holes"))
    }

    fn seek(&mut self, ino: Ino, offset: u64, target: SeekTarget) -> Result<u64> {
        Ok(if target == SeekTarget::Data { offset } else { self.load(ino)?.entry.size() })
    }

    fn xattrs(&mut self, _: Ino) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        Ok(Vec::new())
    }

    /// Setting an ACL that is only a mode arrives as a removal.
    fn set_xattr(&mut self, _: Ino, _name: &[u8], value: Option<&[u8]>) -> Result<()> {
        value.map_or(Ok(()), |_| Err(lacks("extended attributes")))
    }

    fn orphans(&mut self) -> Result<Vec<Ino>> {
        Ok(self.inodes.nameless())
    }

    /// The disk cannot record it. After a power cut its clusters are lost.
    fn set_orphan(&mut self, _: Ino, _is_orphan: bool) -> Result<()> {
        Ok(())
    }

    fn delete(&mut self, ino: Ino) -> Result<Progress> {
        self.delete_file(ino)
    }
}
