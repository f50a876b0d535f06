//! What a disk format provides. Paths, permissions and the rules of POSIX are above this line;
//! blocks and bytes are below it.
//!
//! Every method runs inside one step of the [`Engine`](crate::engine::Engine), which publishes
//! the step's drafts or abandons them. So a method may fail halfway without cleaning up, and
//! must keep no private state that an abandoned step or a restart would falsify, other than
//! its [`VolumeState`] and what it [stages](Volume::has_staged). It changes a bounded number of blocks: long work returns
//! [`Progress::Unfinished`] or a short count, with the image valid.

use keelfs_base::{
    BlockNo, Credentials, Ino, Kind, Result, Run, Stat, Summary, Timestamp, VolumeStat,
};
use keelfs_block_server::Cache;
use keelfs_wire::file::{CheckReport, Content, DirEntry, Lease, Location, ScrubCursor, SeekTarget};
use keelfs_wire::{Region, Span};
use serde::{Deserialize, Serialize};

use crate::quarantine::Quarantine;
use crate::slide::{Gap, Overwrite};

/// The little that a volume remembers outside its blocks. It is published with each step, so a
/// successor allocates exactly as its predecessor would have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeState {
    /// Whether the two free counts have been worked out.
    pub is_counted: bool,
    pub free_blocks: u64,
    pub free_inodes: u64,
    pub block_cursor: u64,
    pub inode_cursor: u64,
    /// Where the search for a group with many free inodes starts.
    pub roomy_group: u32,
    /// Whether the volume was clean before it was first marked as in use.
    pub was_clean: Option<bool>,
    pub quarantine: Quarantine,
    pub overwrite: Option<Overwrite>,
    pub gap: Option<Gap>,
}

/// The circumstances of a step.
#[derive(Clone, Copy, Debug, Default)]
pub struct Step {
    pub now: Timestamp,
    /// Decides whether reserved blocks may be used.
    pub caller: Credentials,
    /// The number and the generation that a new inode must have. They come from a [`Lease`].
    pub inode: Option<(Ino, u32)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Progress {
    Finished,
    Unfinished,
}

#[derive(Clone, Copy, Debug)]
pub struct NewInode<'a> {
    pub content: Content<'a>,
    pub permissions: u16,
    pub owner: Credentials,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkChange {
    AddName,
    /// A directory loses all its links with its name.
    DropName,
    AddSubdirectory,
    DropSubdirectory,
}

/// A rename. Each end is a directory and a name.
#[derive(Clone, Copy, Debug)]
pub struct Move<'a> {
    pub from: (Ino, &'a [u8]),
    pub to: (Ino, &'a [u8]),
    pub ino: Ino,
    pub kind: Kind,
    /// Another file has the new name.
    pub replaces: bool,
}

/// The attributes that are simply stored. Storing them also sets the change time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Update {
    pub permissions: Option<u16>,
    pub owner: Option<Credentials>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
}

/// A buffer in a client's ring. The client can write to it at any time, so it is only copied.
#[derive(Clone, Copy)]
pub struct Buffer<'a> {
    region: &'a Region,
    span: Span,
}

impl<'a> Buffer<'a> {
    /// `span` must lie in `region`.
    pub fn new(region: &'a Region, span: Span) -> Self {
        Self { region, span }
    }

    pub fn len(self) -> usize {
        self.span.len
    }

    pub fn is_empty(self) -> bool {
        self.span.len == 0
    }

    /// What follows the first `len` bytes.
    #[must_use]
    pub fn skip(self, len: usize) -> Self {
        let len = len.min(self.span.len);
        Self { span: Span::new(self.span.offset + len, self.span.len - len), ..self }
    }

    /// At most the first `len` bytes.
    #[must_use]
    pub fn take(self, len: usize) -> Self {
        Self { span: Span::new(self.span.offset, len.min(self.span.len)), ..self }
    }

    /// Copies as much as both have, and says how much that was.
    pub fn copy_to(self, into: &mut [u8]) -> usize {
        let len = into.len().min(self.len());
        self.region.read(self.span.offset, &mut into[..len]);
        len
    }

    /// Copies as much as both have, and says how much that was.
    pub fn fill_from(self, from: &[u8]) -> usize {
        let len = from.len().min(self.len());
        self.region.write(self.span.offset, &from[..len]);
        len
    }

    pub fn zero(self) {
        self.region.zero(self.span);
    }

    pub fn to_vec(self) -> Vec<u8> {
        self.region.to_vec(self.span)
    }
}

pub trait Volume {
    fn cache(&mut self) -> &mut Cache;
    fn state(&mut self) -> &mut VolumeState;
    fn begin_step(&mut self, step: Step);
    /// The step's drafts are gone: drop whatever private state was derived from them.
    fn forget_step(&mut self) {}
    /// Whether the step has staged changes to the volume's own area of the sessions' memory.
    fn has_staged(&self) -> bool {
        false
    }
    /// Saves those changes for a successor. They count once the step `sequence` is published.
    fn write_intent(&mut self, _sequence: u64) {}
    /// Makes them, now that it is.
    fn apply_intent(&mut self) {}
    /// Whether the step has changed a file that asks for its changes to be durable at once.
    fn is_step_synchronous(&self) -> bool {
        false
    }

    fn root(&self) -> Ino;
    fn name_max_bytes(&self) -> usize;
    /// Whether [`Self::lookup`] finds a name in any case. No file then has two names.
    fn ignores_case(&self) -> bool {
        false
    }
    /// Why this volume cannot be written, whatever the user asked for.
    fn read_only_reason(&self) -> Option<&str>;
    /// `disk_bytes` and `read_only` are filled in by the caller. `freeing_bytes` count as free.
    fn describe(&mut self, freeing_bytes: u64) -> Result<VolumeStat>;
    /// Whether a new file always gets the group of its directory, as on BSD.
    fn inherits_group(&self) -> bool {
        false
    }
    fn set_label(&mut self, label: &[u8]) -> Result<()>;
    /// The free blocks in a prefix of `range`, and where that prefix ends. It is not empty.
    fn free_runs(&mut self, range: Run) -> Result<(Vec<Run>, BlockNo)>;
    fn check(&mut self) -> Result<CheckReport>;
    /// Zeroes some of the bytes that nothing reads, outside the free blocks and the log. No file
    /// changes in any way that shows. Returns where to go on.
    fn scrub(&mut self, cursor: ScrubCursor) -> Result<Option<ScrubCursor>>;
    fn summarize(&mut self) -> Result<Summary>;

    /// Whether the disk says that the volume is in use, so that closing must mark it clean.
    fn is_marked_in_use(&mut self) -> Result<bool>;
    /// Comes before the first change, and is written in place.
    fn mark_in_use(&mut self) -> Result<()>;
    /// Comes after the last checkpoint, and is written in place.
    fn mark_clean(&mut self, found_corruption: bool) -> Result<()>;
    /// The last step of each transaction. It may change [`COMMIT_BLOCKS`] blocks.
    fn prepare_to_commit(&mut self) -> Result<()>;

    /// Whether a number from a client names an inode that is in use and not hidden.
    fn is_in_use(&mut self, ino: Ino) -> Result<bool>;
    fn stat(&mut self, ino: Ino) -> Result<Stat>;
    /// A new inode with no name and no link. A directory gets `.` and `..`, and a symlink its
    /// target. `parent`'s count of links does not change.
    fn create(&mut self, parent: Ino, new: NewInode<'_>) -> Result<Ino>;
    fn update(&mut self, ino: Ino, update: Update) -> Result<()>;
    /// Sets the access time to now, and leaves the change time alone.
    fn mark_accessed(&mut self, _: Ino) -> Result<()> {
        Ok(())
    }
    /// As `lsattr` shows them.
    fn flags(&mut self, ino: Ino) -> Result<u32>;
    /// Refuses those that the file cannot have. Sets the change time.
    fn set_flags(&mut self, ino: Ino, flags: u32) -> Result<()>;
    /// Sets the change time. Returns the new count.
    fn change_links(&mut self, ino: Ino, change: LinkChange) -> Result<u32>;
    /// What the format can guarantee for a file or a directory, with up to `inodes` numbers.
    fn lease(&mut self, _: Stat, _inodes: u32) -> Result<Option<Lease>> {
        Ok(None)
    }
    fn read_link(&mut self, ino: Ino) -> Result<Vec<u8>>;

    /// `name` may be `..`, but not `.`.
    fn lookup(&mut self, directory: Ino, name: &[u8]) -> Result<Option<Ino>>;
    /// Some of the entries after `cookie`, in order and without `.` and `..`; none at the end.
    fn read_dir(&mut self, directory: Ino, cookie: u64) -> Result<Vec<DirEntry>>;
    /// The name is absent. Like the next two, this sets the directory's times.
    fn add_entry(&mut self, directory: Ino, name: &[u8], ino: Ino, kind: Kind) -> Result<()>;
    /// The name is present.
    fn remove_entry(&mut self, directory: Ino, name: &[u8]) -> Result<()>;
    /// The name is present. It may be `..`, which leaves the times alone.
    fn set_entry(&mut self, directory: Ino, name: &[u8], ino: Ino, kind: Kind) -> Result<()>;
    /// The old name is present.
    fn move_entry(&mut self, Move { from, to, ino, kind, replaces }: Move<'_>) -> Result<()> {
        self.remove_entry(from.0, from.1)?;
        match replaces {
            true => self.set_entry(to.0, to.1, ino, kind),
            false => self.add_entry(to.0, to.1, ino, kind),
        }
    }

    /// Fails if the format lets nobody change this file's contents.
    fn check_contents_writable(&mut self, _: Ino) -> Result<()> {
        Ok(())
    }
    /// Fills `into`, which the caller has cut at the end of the file.
    fn read(&mut self, ino: Ino, offset: u64, into: Buffer<'_>) -> Result<()>;
    /// Where a prefix of the range, which lies inside the file, can be read from the disk.
    fn locate(&mut self, _: Ino, _offset: u64, _len: u64) -> Result<Option<Location>> {
        Ok(None)
    }
    /// Writes a prefix of `from`, which is not empty, and sets the times. Returns its length.
    /// Zero means that the step only prepared the ground, and that it should be called again.
    fn write(&mut self, ino: Ino, offset: u64, from: Buffer<'_>) -> Result<usize>;
    /// Comes before [`Self::set_size`]. A format without holes may need several steps to grow a file.
    fn prepare_size(&mut self, _: Ino, _size: u64) -> Result<Progress> {
        Ok(Progress::Finished)
    }
    /// Sets the size and the times. If unfinished, the file is an orphan that needs
    /// [`Self::trim`] before anything else happens to it.
    fn set_size(&mut self, ino: Ino, size: u64) -> Result<Progress>;
    /// Goes on with an unfinished [`Self::set_size`].
    fn trim(&mut self, ino: Ino) -> Result<Progress>;
    /// Whether a file that awaits that is among the [`Self::orphans`], so that the work can wait.
    fn records_truncations(&self) -> bool {
        false
    }
    /// Whether the file has blocks past its end whose old bytes would show if it grew.
    fn needs_trim(&mut self, ino: Ino) -> Result<bool>;
    /// Reserves space for a prefix of the range. Returns its length. Zero is as for a write.
    fn allocate(&mut self, ino: Ino, offset: u64, len: u64, keep_size: bool) -> Result<u64>;
    /// If unfinished, call it again with the same range.
    fn punch_hole(&mut self, ino: Ino, offset: u64, len: u64) -> Result<Progress>;
    /// `offset` is inside the file. Returns its size if there is no such place.
    fn seek(&mut self, ino: Ino, offset: u64, target: SeekTarget) -> Result<u64>;

    /// Full names and values. ACLs have the format of Linux's system calls.
    fn xattrs(&mut self, ino: Ino) -> Result<Vec<(Vec<u8>, Vec<u8>)>>;
    /// `None` removes it. Sets the change time.
    fn set_xattr(&mut self, ino: Ino, name: &[u8], value: Option<&[u8]>) -> Result<()>;

    /// Inodes that have no link but are not free, or that await [`Self::trim`].
    fn orphans(&mut self) -> Result<Vec<Ino>>;
    /// Records on the disk that an inode with no link is still open, or that it has a link again.
    fn set_orphan(&mut self, ino: Ino, is_orphan: bool) -> Result<()>;
    /// Frees an inode that has no link and is not open. If unfinished, it is an orphan.
    fn delete(&mut self, ino: Ino) -> Result<Progress>;
}

/// Every transaction keeps this much room for [`Volume::prepare_to_commit`].
pub const COMMIT_BLOCKS: usize = 1;
