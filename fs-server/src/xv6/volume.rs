//! [`Xv6`] as a [`Volume`].

use keelfs_base::{BlockNo, Errno, Error, Ino, Kind, Result, Run, Stat, Summary, VolumeStat};
use keelfs_block_server::Cache;
use keelfs_wire::file::{CheckReport, DirEntry, ScrubCursor, SeekTarget};
use keelfs_xv6::dirent::NAME_MAX_BYTES;
use keelfs_xv6::layout::ROOT;

use super::Xv6;
use super::open::read_only_reason;
use crate::volume::{Buffer, LinkChange, NewInode, Progress, Step, Update, Volume, VolumeState};

fn lacks(what: &str) -> Error {
    Error::unsupported(format_args!("Operation not supported: xv6 has no {what}"))
}

impl Volume for Xv6 {
    fn cache(&mut self) -> &mut Cache {
        &mut self.cache
    }

    fn state(&mut self) -> &mut VolumeState {
        &mut self.state
    }

    fn begin_step(&mut self, _: Step) {}

    fn root(&self) -> Ino {
        ROOT
    }

    fn name_max_bytes(&self) -> usize {
        NAME_MAX_BYTES
    }

    fn read_only_reason(&self) -> Option<&str> {
        read_only_reason(&self.layout)
    }

    fn describe(&mut self, freeing_bytes: u64) -> Result<VolumeStat> {
        self.count_free()?;
        let freeing = freeing_bytes / self.layout.block_bytes() as u64;
        let free_blocks = (self.state.free_blocks + freeing).min(self.layout.data_blocks);
        Ok(VolumeStat {
            format: self.layout.variant.name().to_owned(),
            label: Vec::new(),
            root: ROOT,
            block_bytes: self.layout.block_bytes() as u32,
            blocks: self.layout.data_blocks,
            free_blocks,
            available_blocks: free_blocks,
            inodes: (self.layout.slots - ROOT.0).into(),
            free_inodes: self.state.free_inodes,
            name_max_bytes: NAME_MAX_BYTES as u32,
            disk_bytes: 0,
            read_only: None,
        })
    }

    fn set_label(&mut self, _: &[u8]) -> Result<()> {
        Err(lacks("label"))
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

    fn is_marked_in_use(&mut self) -> Result<bool> {
        Ok(false)
    }

    fn mark_in_use(&mut self) -> Result<()> {
        self.count_free()
    }

    fn mark_clean(&mut self, _found_corruption: bool) -> Result<()> {
        Ok(())
    }

    fn prepare_to_commit(&mut self) -> Result<()> {
        Ok(())
    }

    fn is_in_use(&mut self, ino: Ino) -> Result<bool> {
        Ok(self.layout.has_inode(ino) && !self.slot(ino)?.is_free())
    }

    fn stat(&mut self, ino: Ino) -> Result<Stat> {
        Ok(self.load(ino)?.stat(&self.layout))
    }

    fn create(&mut self, parent: Ino, new: NewInode<'_>) -> Result<Ino> {
        self.create_inode(parent, new.content)
    }

    /// There are no modes, owners or times. Refusing them would fail every careful copy.
    fn update(&mut self, _: Ino, _: Update) -> Result<()> {
        Ok(())
    }

    fn flags(&mut self, _: Ino) -> Result<u32> {
        Ok(0)
    }

    fn set_flags(&mut self, _: Ino, flags: u32) -> Result<()> {
        if flags == 0 { Ok(()) } else { Err(lacks("file flags")) }
    }

    fn change_links(&mut self, ino: Ino, change: LinkChange) -> Result<u32> {
        self.adjust_links(ino, change)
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
        self.change_entry(directory, name, None)
    }

    fn set_entry(&mut self, directory: Ino, name: &[u8], ino: Ino, _: Kind) -> Result<()> {
        self.change_entry(directory, name, Some(ino))
    }

    fn read(&mut self, ino: Ino, offset: u64, into: Buffer<'_>) -> Result<()> {
        self.read_file(ino, offset, into)
    }

    fn write(&mut self, ino: Ino, offset: u64, from: Buffer<'_>) -> Result<usize> {
        self.write_file(ino, offset, from)
    }

    fn set_size(&mut self, ino: Ino, size: u64) -> Result<Progress> {
        self.resize(ino, size)
    }

    fn trim(&mut self, ino: Ino) -> Result<Progress> {
        let inode = self.load(ino)?;
        self.trim_inode(inode)
    }

    fn needs_trim(&mut self, ino: Ino) -> Result<bool> {
        let inode = self.load(ino)?;
        Ok(self.load_map(&inode)?.exceeds(inode.blocks(&self.layout)))
    }

    fn allocate(&mut self, ino: Ino, offset: u64, len: u64, keep_size: bool) -> Result<u64> {
        let end = offset.saturating_add(len);
        match end > self.load(ino)?.size() {
            false => Ok(len),
            true if keep_size => Err(lacks("space past the end of a file")),
            true => self.resize(ino, end).map(|_| len),
        }
    }

    fn punch_hole(&mut self, _: Ino, _offset: u64, _len: u64) -> Result<Progress> {
        Err(lacks("holes"))
    }

    fn seek(&mut self, ino: Ino, offset: u64, target: SeekTarget) -> Result<u64> {
        Ok(if target == SeekTarget::Data { offset } else { self.load(ino)?.size() })
    }

    fn xattrs(&mut self, _: Ino) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        Ok(Vec::new())
    }

    /// Setting an ACL that is only a mode arrives as a removal.
    fn set_xattr(&mut self, _: Ino, _name: &[u8], value: Option<&[u8]>) -> Result<()> {
        value.map_or(Ok(()), |_| Err(lacks("extended attributes")))
    }

    fn orphans(&mut self) -> Result<Vec<Ino>> {
        self.orphan_inodes()
    }

    /// Its count of links says so already.
    fn set_orphan(&mut self, _: Ino, _is_orphan: bool) -> Result<()> {
        Ok(())
    }

    fn delete(&mut self, ino: Ino) -> Result<Progress> {
        let inode = self.load(ino)?;
        self.delete_inode(inode)
    }
}
