//! The fields of an inode that must be zero, and the flags that it must not have.

use keelfs_base::{Ino, Kind};

use crate::finding::{Field, InodeDamage};
use crate::inode::Inode;
use crate::layout::Layout;
use crate::raw::extent;
use crate::raw::features::Features;
use crate::raw::inode::{self, BAD_BLOCKS, RawInode};
use crate::raw::superblock::Superblock;
use crate::resize_inode::RESIZE_INODE;

const FLAG_IMAGIC: u32 = 0x2000;
/// Flags that only some volumes allow.
const FLAG_FEATURES: [(u32, Features); 5] = [
    (inode::FLAG_EXTENTS, Features::EXTENT),
    (inode::FLAG_INDEXED, Features::DIR_INDEX),
    (inode::FLAG_CASEFOLD, Features::CASEFOLD),
    (inode::FLAG_XATTR_VALUE, Features::EA_INODE),
    (FLAG_IMAGIC, Features::IMAGIC_INODES),
];
/// From this size on, a file needs `large_file`.
const LARGE_FILE_BYTES: u64 = 1 << 31;

const QUOTA_INODES: [Ino; 2] = [Ino(3), Ino(4)];
const BOOT_LOADER: Ino = Ino(5);

/// `stored` is the inode as it lies in its slot, with the fields that [`Inode`] has cleared.
pub fn flaws(
    layout: &Layout,
    inode: &Inode,
    stored: &RawInode,
) -> impl Iterator<Item = InodeDamage> + use<> {
    let Inode { kind, raw, .. } = inode;
    let (is_file, is_directory) = (kind.is_file(), kind.is_dir());
    let lacks = |(flag, feature): &(u32, Features)| raw.has(*flag) && !layout.has(*feature);
    let is_large = is_file && raw.size() >= LARGE_FILE_BYTES && layout.is_visible(inode.ino);
    let missing = FLAG_FEATURES.into_iter().find(lacks).map(|(_, feature)| feature);
    let missing = missing.or(Some(Features::LARGE_FILE).filter(|it| is_large && !layout.has(*it)));
    let is_special = !(is_file || is_directory || *kind == Kind::Symlink);
    let has_extents = raw.has(inode::FLAG_EXTENTS);
    // The Hurd has fields of its own there.
    let is_stray = |value: u16, feature| value != 0 && !layout.has(feature) && !layout.is_hurd();
    let rules = [
        (
            raw.has(inode::FLAG_INDEXED | inode::FLAG_CASEFOLD) && !is_directory,
            InodeDamage::DirectoryFlags,
        ),
        (has_extents && !inode.has_map(), InodeDamage::ExtentsWithoutMap),
        (
            !has_extents
                && inode.has_map()
                && layout.has(Features::EXTENT)
                && extent::Node::parse(&raw.body).is_some(),
            InodeDamage::UnflaggedExtents,
        ),
        (
            raw.has(inode::FLAG_IMMUTABLE | inode::FLAG_APPEND_ONLY) && !is_file && !is_directory
                || is_special && inode.is_inline(),
            InodeDamage::FileFlags,
        ),
        (stored.size_high != raw.size_high && is_directory, InodeDamage::LargeDirectory),
        (stored.size_high != raw.size_high && !is_directory, InodeDamage::Stray(Field::SizeHigh)),
        (stored.fragment != 0, InodeDamage::Stray(Field::Fragment)),
        (
            is_stray(stored.sectors_high.get(), Features::HUGE_FILE),
            InodeDamage::Stray(Field::SectorsHigh),
        ),
        (
            is_stray(stored.xattr_block_high.get(), Features::WIDE),
            InodeDamage::Stray(Field::XattrBlockHigh),
        ),
    ];
    let broken = rules.into_iter().filter(|(is_broken, _)| *is_broken).map(|(_, damage)| damage);
    missing.map(InodeDamage::MissingFeature).into_iter().chain(broken)
}

/// Whether a reserved inode holds something that it has no use for.
pub fn is_misused(layout: &Layout, superblock: &Superblock, ino: Ino, raw: &RawInode) -> bool {
    let owner = raw.owner();
    let owns_nothing =
        raw.sectors_low == 0 && raw.xattr_block_low == 0 && !raw.has(inode::FLAG_INDEXED);
    let is_empty = owns_nothing && raw.links == 0 && raw.body == [0; inode::BODY_BYTES];
    let Superblock { journal_inode, user_quota_inode, group_quota_inode, .. } = *superblock;
    let is_needed = journal_inode == ino.0
        || ino == RESIZE_INODE && layout.has(Features::RESIZE_INODE)
        || (user_quota_inode == ino.0 || group_quota_inode == ino.0) && layout.has(Features::QUOTA);
    match ino {
        BAD_BLOCKS => {
            raw.mode != 0
                || raw.links != 0
                || (owner.uid, owner.gid) != (0, 0)
                || raw.xattr_block_low != 0
                || raw.has(inode::FLAG_INLINE)
        }
        BOOT_LOADER => raw.kind() == Some(Kind::Directory),
        _ if is_needed => raw.links == 0 || raw.kind() != Some(Kind::File),
        // What once served a feature may keep its type.
        _ if ino == RESIZE_INODE || ino == inode::JOURNAL || QUOTA_INODES.contains(&ino) => {
            !is_empty || ino == RESIZE_INODE && raw.mode != 0 && raw.kind() != Some(Kind::File)
        }
        _ => !owns_nothing || raw.mode != 0,
    }
}
