//! Feature flags, under the names that mke2fs uses, and what keelfs can do with each.

use keelfs_base::{Error, Result};

bitflags::bitflags! {
    /// The three feature words of the superblock in one: `compat` in the low 32 bits, then
    /// `incompat`, then `ro_compat`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Features: u128 {
        const DIR_PREALLOC = 0x1;
        const IMAGIC_INODES = 0x2;
        const HAS_JOURNAL = 0x4;
        const EXT_ATTR = 0x8;
        const RESIZE_INODE = 0x10;
        const DIR_INDEX = 0x20;
        const SPARSE_SUPER2 = 0x200;
        const FAST_COMMIT = 0x400;
        const STABLE_INODES = 0x800;
        const ORPHAN_FILE = 0x1000;

        const COMPRESSION = 0x1 << 32;
        const FILETYPE = 0x2 << 32;
        const NEEDS_RECOVERY = 0x4 << 32;
        const JOURNAL_DEV = 0x8 << 32;
        const META_BG = 0x10 << 32;
        const EXTENT = 0x40 << 32;
        /// `64bit`.
        const WIDE = 0x80 << 32;
        const MMP = 0x100 << 32;
        const FLEX_BG = 0x200 << 32;
        const EA_INODE = 0x400 << 32;
        const DIRDATA = 0x1000 << 32;
        const METADATA_CSUM_SEED = 0x2000 << 32;
        const LARGE_DIR = 0x4000 << 32;
        const INLINE_DATA = 0x8000 << 32;
        const ENCRYPT = 0x10000 << 32;
        const CASEFOLD = 0x20000 << 32;

        const SPARSE_SUPER = 0x1 << 64;
        const LARGE_FILE = 0x2 << 64;
        const HUGE_FILE = 0x8 << 64;
        const UNINIT_BG = 0x10 << 64;
        const DIR_NLINK = 0x20 << 64;
        const EXTRA_ISIZE = 0x40 << 64;
        const SNAPSHOT = 0x80 << 64;
        const QUOTA = 0x100 << 64;
        const BIGALLOC = 0x200 << 64;
        const METADATA_CSUM = 0x400 << 64;
        const REPLICA = 0x800 << 64;
        const READ_ONLY = 0x1000 << 64;
        const PROJECT = 0x2000 << 64;
        const SHARED_BLOCKS = 0x4000 << 64;
        const VERITY = 0x8000 << 64;
        const ORPHAN_PRESENT = 0x10000 << 64;
    }
}

impl Features {
    const UNREADABLE: Self = Self::COMPRESSION.union(Self::JOURNAL_DEV).union(Self::DIRDATA);
    const UNWRITABLE: Self = Self::MMP
        .union(Self::EA_INODE)
        .union(Self::SNAPSHOT)
        .union(Self::QUOTA)
        .union(Self::BIGALLOC)
        .union(Self::REPLICA)
        .union(Self::READ_ONLY)
        .union(Self::PROJECT)
        .union(Self::SHARED_BLOCKS);
    /// What tells ext4 from its ancestors.
    pub const EXT4_ONLY: Self = Self::EXTENT
        .union(Self::WIDE)
        .union(Self::FLEX_BG)
        .union(Self::HUGE_FILE)
        .union(Self::UNINIT_BG)
        .union(Self::DIR_NLINK)
        .union(Self::EXTRA_ISIZE)
        .union(Self::METADATA_CSUM)
        .union(Self::INLINE_DATA);

    pub fn from_words([compat, incompat, read_only]: [u32; 3]) -> Self {
        let words = u128::from(compat) | u128::from(incompat) << 32 | u128::from(read_only) << 64;
        Self::from_bits_retain(words)
    }

    pub fn words(self) -> [u32; 3] {
        [0, 32, 64].map(|shift| (self.bits() >> shift) as u32)
    }

    /// The names, separated by commas. An unknown bit is named as e2fsprogs names it.
    pub fn names(self) -> String {
        let name = |bit: u32| match Self::from_bits_retain(1 << bit).iter_names().next() {
            Some(("WIDE", _)) => "64bit".to_owned(),
            Some(("READ_ONLY", _)) => "read-only".to_owned(),
            Some((name, _)) => name.to_lowercase(),
            None => format!("FEATURE_{}{}", ["C", "I", "R"][bit as usize / 32], bit % 32),
        };
        (0..96).filter(|bit| self.bits() >> bit & 1 != 0).map(name).collect::<Vec<_>>().join(", ")
    }

    pub fn format_name(self) -> &'static str {
        match () {
            () if self.intersects(Self::EXT4_ONLY) => "ext4",
            () if self.contains(Self::HAS_JOURNAL) => "ext3",
            () => "ext2",
        }
    }

    fn unknown(self) -> [u32; 3] {
        self.difference(Self::all()).words()
    }

    pub fn check_readable(self) -> Result<()> {
        if self.contains(Self::JOURNAL_DEV) {
            return Err(Error::unsupported(
                "this is an external journal (journal_dev), not a file system",
            ));
        }
        match self & Self::UNREADABLE | Self::from_words([0, self.unknown()[1], 0]) {
            blockers if blockers.is_empty() => Ok(()),
            blockers => Err(Error::unsupported(format_args!(
                "the image uses a feature that keelfs does not support: {}",
                blockers.names()
            ))),
        }
    }

    /// The features that make a volume read-only. By definition, no `compat` feature does.
    pub fn unwritable(self) -> Self {
        self & Self::UNWRITABLE | Self::from_words([0, 0, self.unknown()[2]])
    }
}
