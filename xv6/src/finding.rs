//! What a check can find wrong with a volume.

use std::ops::RangeInclusive;

use keelfs_base::{BlockNo, Ino, Printable};

/// What makes an inode unusable.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum InodeDamage {
    #[error("has a name, but is free")]
    Free,
    #[error("has the unknown type {0}")]
    Kind(u16),
    #[error("has {0} bytes, which is more than a file can hold")]
    Size(u64),
    #[error("is a directory that ends inside an entry")]
    PartialEntry,
    #[error("has a negative count of links")]
    Links,
}

/// What is wrong with an entry of a directory.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum EntryDamage {
    #[error("is not a valid name")]
    Name,
    #[error("leads to inode {0}, which is not in use")]
    Unused(Ino),
    #[error("is a second name of directory {0}")]
    SecondName(Ino),
    /// It is `.` or `..`.
    #[error("should lead to inode {0}")]
    Dots(Ino),
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Finding {
    #[error("the root is not a directory")]
    Root,
    #[error("inode {0} {1}")]
    Inode(Ino, InodeDamage),
    #[error("inode {0} points to block {1}, outside the data area")]
    WildBlock(Ino, BlockNo),
    #[error("inode {ino} has a hole at its block {index}")]
    Hole { ino: Ino, index: usize },
    #[error("block {1} of inode {0} has another owner too")]
    SharedBlock(Ino, BlockNo),
    #[error("{:?} in directory {directory} {damage}", Printable(name))]
    Entry { directory: Ino, name: Vec<u8>, damage: EntryDamage },
    #[error("{:?} is in directory {directory} twice", Printable(name))]
    RepeatedName { directory: Ino, name: Vec<u8> },
    #[error("inode {0} has no path from the root")]
    Unreachable(Ino),
    #[error("inode {ino} has a link count of {stored}, which should be {counted}")]
    Links { ino: Ino, stored: u32, counted: u32 },
    #[error("{} marked as in use, with no owner", blocks_are(.0))]
    Leaked(RangeInclusive<u64>),
    #[error("{} marked as free, while in use", blocks_are(.0))]
    Unmarked(RangeInclusive<u64>),
}

fn blocks_are(blocks: &RangeInclusive<u64>) -> String {
    match (blocks.start(), blocks.end()) {
        (first, last) if first == last => format!("block {first} is"),
        (first, last) => format!("blocks {first}-{last} are"),
    }
}
