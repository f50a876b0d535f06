//! What can be wrong with a volume, as values. Each displays as the line that `check` prints.

use std::ops::Range;

use keelfs_base::{BlockNo, Error, Ino, Printable};

use crate::raw::features::Features;

pub type Result<T> = std::result::Result<T, ReadError>;

/// Why a structure could not be read.
#[derive(Debug)]
pub enum ReadError {
    Damaged(Box<Finding>),
    /// The source of the blocks has failed.
    Failed(Error),
}

impl From<Finding> for ReadError {
    #[cold]
    fn from(finding: Finding) -> Self {
        Self::Damaged(Box::new(finding))
    }
}

impl From<Error> for ReadError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<ReadError> for Error {
    #[cold]
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Failed(error) => error,
            ReadError::Damaged(it) if matches!(*it, Finding::UnknownHash { .. }) => {
                Self::unsupported(it)
            }
            ReadError::Damaged(finding) => Self::corrupt(finding),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Finding {
    #[error("the superblock has {0}")]
    Superblock(&'static str),
    #[error("the descriptor of group {0} {1}")]
    Descriptor(u32, DescriptorDamage),
    #[error("two tables share block {0}")]
    TablesOverlap(BlockNo),
    #[error("a table of group {group} lies outside the group")]
    TableOutsideGroup { group: u32 },
    #[error("block {0} holds one of the volume's tables, and is on the list of bad blocks")]
    TableOnBadBlock(BlockNo),
    #[error("group {group} is marked as partly unwritten, which needs uninit_bg or metadata_csum")]
    StrayGroupMarks { group: u32 },
    #[error("the resize inode does not list the blocks that are kept for more descriptors")]
    ResizeInode,
    #[error("block {0} cannot be the mmp block")]
    MmpBlock(BlockNo),
    #[error("the last group is marked as having no block bitmap")]
    LastGroupUninitialised,
    #[error("the {bitmap} bitmap of group {group} has a wrong checksum")]
    BitmapChecksum { group: u32, bitmap: Bitmap },
    #[error("the {bitmap} bitmap of group {group} has free bits past its end")]
    BitmapPadding { group: u32, bitmap: Bitmap },
    /// The numbers of blocks or of inodes.
    #[error("{} in use, but marked as free", span(*.0, .1))]
    MarkedFree(Bitmap, Range<u64>),
    #[error("{} marked as in use, but not used", span(*.0, .1))]
    MarkedUsed(Bitmap, Range<u64>),
    #[error("group {group} counts {stated} {count}, and has {actual}")]
    GroupCount { group: u32, count: Count, stated: u32, actual: usize },
    #[error("inode {0} {1}")]
    Inode(Ino, InodeDamage),
    #[error("attribute block {block} counts {stated} users, and has {actual}")]
    XattrBlockUsers { block: BlockNo, stated: u64, actual: u64 },
    #[error("attribute inode {ino} counts {stated} users, and has {actual}")]
    XattrInodeUsers { ino: Ino, stated: u64, actual: u64 },
    #[error("the entry {:?} in directory {directory} {damage}", Printable(.name))]
    Entry { directory: Ino, name: Vec<u8>, damage: EntryDamage },
    #[error("unknown directory hash version {version}")]
    UnknownHash { directory: Ino, version: u8 },
    #[error("there is no root directory")]
    NoRoot,
    #[error("directory {directory} is in {parent}, but its `..` is {dot_dot}")]
    WrongDotDot { directory: Ino, parent: Ino, dot_dot: Ino },
    #[error("directory {0} is its own ancestor")]
    DirectoryLoop(Ino),
    /// The number of a block or an inode that the volume lacks, in the words of whoever refused it.
    #[error("{}", cause(.0))]
    OutOfRange(Error),

    // Only `repair` looks for the rest. They keep a volume from opening, or are no damage.
    #[error("{}", cause(.0))]
    UnusableSuperblock(Error),
    #[error("{}", cause(.0))]
    Truncated(Error),
    #[error("the journal cannot be used: {}", cause(.0))]
    Journal(Error),
    #[error("the journal has not been replayed")]
    NeedsRecovery,
    #[error("files that were being deleted or truncated are unfinished")]
    Orphans,
    #[error("the volume is marked as not clean, or as having errors")]
    NotClean,
    #[error("the superblock counts {blocks} free blocks and {inodes} free inodes, which is wrong")]
    FreeCounts { blocks: u64, inodes: u64 },
    #[error("there is no directory /lost+found")]
    NoLostAndFound,
    /// Why what could be mended in general cannot be here.
    #[error("{}", cause(.0))]
    Obstacle(Error),
}

fn cause(error: &Error) -> String {
    error.to_string().trim_start_matches("the image is corrupt: ").to_owned()
}

impl Finding {
    /// The word that `check --json` gives. Each is a contract.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Superblock(_) | Self::UnusableSuperblock(_) | Self::MmpBlock(_) => "superblock",
            Self::Descriptor(..)
            | Self::TablesOverlap(_)
            | Self::TableOutsideGroup { .. }
            | Self::StrayGroupMarks { .. }
            | Self::LastGroupUninitialised
            | Self::ResizeInode => "descriptor",
            Self::TableOnBadBlock(_) => "bad-block",
            Self::BitmapChecksum { .. }
            | Self::BitmapPadding { .. }
            | Self::MarkedFree(..)
            | Self::MarkedUsed(..) => "bitmap",
            Self::GroupCount { .. } | Self::FreeCounts { .. } => "count",
            Self::Inode(_, damage) => damage.kind(),
            Self::XattrBlockUsers { .. } | Self::XattrInodeUsers { .. } => "link-count",
            Self::Entry { damage: EntryDamage::WrongKind, .. } => "file-type",
            Self::Entry { damage: EntryDamage::WrongLeaf, .. } | Self::UnknownHash { .. } => {
                "index"
            }
            Self::Entry { .. } => "entry",
            Self::NoRoot
            | Self::WrongDotDot { .. }
            | Self::DirectoryLoop(_)
            | Self::NoLostAndFound => "directory",
            Self::Truncated(_) => "truncated",
            Self::Journal(_) | Self::NeedsRecovery => "journal",
            Self::Orphans => "orphan",
            Self::NotClean => "not-clean",
            Self::OutOfRange(_) | Self::Obstacle(_) => "other",
        }
    }
}

/// "block 7 is" or "blocks 7 to 9 are".
fn span(noun: Bitmap, Range { start, end }: &Range<u64>) -> String {
    match end - start {
        1 => format!("{noun} {start} is"),
        _ => format!("{noun}s {start} to {} are", end - 1),
    }
}

/// An `index` counts a directory's own blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InodeDamage {
    #[error("is used, but is blank")]
    Blank,
    #[error("has a wrong checksum")]
    Checksum,
    #[error("is larger than its slot")]
    LargerThanSlot,
    #[error("is used, but has no valid type")]
    NoType,
    #[error("has an impossible size")]
    ImpossibleSize,
    #[error("has inline data, which the volume does not allow")]
    InlineNotAllowed,
    #[error("is wrongly listed as an orphan")]
    NoOrphan,
    #[error("is the orphan file, and is malformed")]
    MalformedOrphanFile,
    #[error("has no link, and was never deleted")]
    NeverDeleted,
    #[error("is in use, but has a time of deletion")]
    DeletionTime,
    #[error("is too large for a directory")]
    LargeDirectory,
    #[error("has the flags of a directory, and is none")]
    DirectoryFlags,
    #[error("has the flags of a regular file, and is none")]
    FileFlags,
    #[error("has the extent flag, and no block map")]
    ExtentsWithoutMap,
    #[error("has an extent tree, and lacks the extent flag")]
    UnflaggedExtents,
    #[error("has a stray value in {0}")]
    Stray(Field),
    #[error("is reserved, and holds what it should not")]
    Reserved,
    #[error("uses {}, which the volume lacks", .0.names())]
    MissingFeature(Features),
    #[error("counts {stated} sectors, and owns {actual}")]
    Sectors { stated: u64, actual: u64 },
    #[error("has a size of {0}, which does not fit its blocks")]
    Size(u64),
    #[error("is shorter than it claims")]
    Short,
    #[error("is a symlink with an impossible target")]
    SymlinkTarget,
    #[error("is a symlink whose target and size disagree")]
    SymlinkSize,
    #[error("is in use, but has no name")]
    NoName,
    #[error("counts {stated} links, and has {actual}")]
    Links { stated: u16, actual: u32 },
    #[error("has an endless block map")]
    EndlessMap,
    #[error("has a malformed extent tree")]
    ExtentRoot,
    #[error("has a misplaced extent block")]
    MisplacedExtentBlock,
    #[error("has an extent block {0} that does not start where its parent says")]
    ExtentBlockStart(BlockNo),
    #[error("has {1} in extent block {0}")]
    ExtentBlock(BlockNo, BlockDamage),
    #[error("points past the volume, to block {0}")]
    PointsOutside(BlockNo),
    #[error("claims block {0}, which is in use already")]
    SharedBlock(BlockNo),
    #[error("has malformed extended attributes")]
    Xattrs,
    #[error("has {1} in attribute block {0}")]
    XattrBlock(BlockNo, BlockDamage),
    #[error("cannot have attribute block {0}")]
    ImpossibleXattrBlock(BlockNo),
    #[error("has an attribute with a wrong hash")]
    XattrHash,
    #[error("keeps the value of an attribute in inode {0}, which cannot hold one")]
    NoValueInode(Ino),
    #[error("has inline data, but no attribute for it")]
    NoInlineXattr,
    #[error("is encrypted, but does not say how")]
    NoEncryptionContext,
    #[error("is a directory with a hole")]
    DirectoryHole,
    #[error("is a directory that lacks its block {index}")]
    MissingDirectoryBlock { index: u64 },
    #[error("has {1} in directory block {0}")]
    DirectoryBlock(BlockNo, BlockDamage),
    #[error("has malformed directory entries")]
    Entries,
    #[error("has malformed directory entries: a file type is unknown")]
    UnknownKinds,
    #[error("is a directory with a wrong `.` or `..`")]
    Dots,
    #[error("has a wrong checksum or table in index block {0}")]
    IndexBlock(BlockNo),
    #[error("has a directory index that is too deep")]
    IndexTooDeep,
    #[error("has a directory index that leaves out block {index}")]
    IndexOmits { index: u64 },
    #[error("has an index that is out of order at directory block {index}")]
    IndexOutOfOrder { index: u32 },
    #[error("has an index that arrives twice at directory block {index}")]
    IndexArrivesTwice { index: u32 },
    #[error("has entries in place of an index at directory block {index}")]
    LeafForIndex { index: u32 },
}

impl InodeDamage {
    fn kind(self) -> &'static str {
        use InodeDamage::*;
        match self {
            NoOrphan | MalformedOrphanFile => "orphan",
            Sectors { .. } | Stray(Field::SectorsHigh) => "block-count",
            NoName => "no-name",
            Links { .. } | NeverDeleted => "link-count",
            UnknownKinds => "file-type",
            SharedBlock(_) => "shared-block",
            EndlessMap | ExtentRoot | MisplacedExtentBlock | ExtentBlockStart(_)
            | ExtentBlock(..) | PointsOutside(_) => "block-map",
            Xattrs | XattrBlock(..) | ImpossibleXattrBlock(_) | XattrHash | NoValueInode(_) => {
                "attribute"
            }
            DirectoryHole | MissingDirectoryBlock { .. } | DirectoryBlock(..) | Entries | Dots => {
                "directory"
            }
            _ if self.is_in_index() => "index",
            _ => "inode",
        }
    }

    pub fn is_in_index(self) -> bool {
        use InodeDamage::*;
        matches!(
            self,
            IndexBlock(_)
                | IndexTooDeep
                | IndexOmits { .. }
                | IndexOutOfOrder { .. }
                | IndexArrivesTwice { .. }
                | LeafForIndex { .. }
        )
    }
}

/// A field of an inode that only some volumes use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Field {
    #[error("the high half of its size")]
    SizeHigh,
    #[error("the high half of its block count")]
    SectorsHigh,
    #[error("the high half of its attribute block")]
    XattrBlockHigh,
    #[error("its fragment address")]
    Fragment,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BlockDamage {
    #[error("a wrong checksum")]
    Checksum,
    #[error("malformed entries")]
    Malformed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EntryDamage {
    #[error("leads to an inode that is not in use")]
    FreeInode(Ino),
    #[error("leads to an inode that no name may lead to")]
    HiddenInode,
    #[error("is a second name for a directory")]
    SecondName,
    #[error("has an impossible name")]
    ImpossibleName,
    #[error("has the wrong file type")]
    WrongKind,
    #[error("is there twice")]
    Duplicate,
    #[error("is not where its hash leads")]
    WrongLeaf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DescriptorDamage {
    #[error("has a wrong checksum")]
    Checksum,
    #[error("points outside the volume")]
    PointsOutside,
    #[error("has an impossible count")]
    ImpossibleCount,
    #[error("counts inodes as never used that are in use")]
    HidesInodes,
    #[error("differs from its backup")]
    DiffersFromBackup,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Bitmap {
    #[error("block")]
    Blocks,
    #[error("inode")]
    Inodes,
}

/// One of a descriptor's counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Count {
    #[error("free blocks")]
    FreeBlocks,
    #[error("free inodes")]
    FreeInodes,
    #[error("directories")]
    Directories,
}
