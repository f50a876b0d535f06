//! Where things lie on a volume: the superblock's fixed facts, validated once.

use keelfs_base::{BlockNo, Error, Ino, Result, Run};

use crate::defaults::Defaults;
use crate::raw::features::Features;
use crate::raw::group::{self, Group, Protection};
use crate::raw::hash::Hasher;
use crate::raw::superblock::{self, Superblock};
use crate::raw::{Seed, inode};

/// The largest block that Linux can write on most machines.
const WRITABLE_BLOCK_MAX_BYTES: usize = 4096;
/// Bounds the work and memory that go with the number of groups. With 4 KiB blocks it allows
/// volumes of 256 TiB.
pub const MAX_GROUPS: u64 = 1 << 21;
/// Each node maps at least 84 extents, and there are ways to do without one.
const METADATA_RESERVE_MAX_BLOCKS: u64 = 128;
const CREATOR_HURD: u32 = 1;

#[derive(Clone, Debug)]
pub struct Layout {
    /// As they were when the volume was opened.
    pub features: Features,
    pub block_bytes: usize,
    pub blocks: u64,
    pub first_data_block: u64,
    pub blocks_per_group: u64,
    /// One, except with `bigalloc`.
    pub blocks_per_cluster: u64,
    pub reserved_blocks: u64,
    pub groups: u32,
    pub inodes: u32,
    pub inodes_per_group: u32,
    pub inode_bytes: usize,
    /// How many bytes of optional fields an inode should have.
    pub extra_inode_bytes: u16,
    /// The first that is not reserved.
    pub first_inode: u32,
    /// Inodes above the reserved ones that belong to the file system; zero for none.
    pub hidden_inodes: [Ino; 2],
    pub descriptor_bytes: usize,
    pub seed: Option<Seed>,
    pub protection: Protection,
    pub defaults: Defaults,
    pub default_hash: u8,
    hash_seed: [u32; 4],
    hash_is_unsigned: bool,
    reserved_descriptor_blocks: u64,
    first_meta_group: u64,
    /// With `sparse_super2`, the only groups that have a backup.
    pub backup_groups: [u32; 2],
    is_hurd: bool,
}

impl Layout {
    pub fn new(sb: &Superblock) -> Result<Self> {
        let require = |holds: bool, what: &str| match holds {
            true => Ok(()),
            false => Err(Error::corrupt(format_args!("the superblock has {what}"))),
        };
        require(sb.magic == superblock::MAGIC, "no magic number")?;
        let (features, seed) = (sb.features(), sb.seed());
        require(seed.is_none() || sb.checksum == sb.expected_checksum(), "a wrong checksum")?;
        if sb.revision > 1 {
            return Err(Error::unsupported(format_args!("unknown ext revision {}", sb.revision)));
        }
        features.check_readable()?;

        require(sb.log_block_kib <= 6, "an impossible block size")?;
        let block_bytes = 1024usize << sb.log_block_kib.get();
        let bitmap_bits = block_bytes as u64 * 8;
        let cluster_shift = match features.contains(Features::BIGALLOC) {
            true => sb.log_cluster_kib.get().wrapping_sub(sb.log_block_kib.get()),
            false => 0,
        };
        require(cluster_shift <= 20, "an impossible cluster size")?;
        let blocks_per_group = u64::from(sb.blocks_per_group.get());
        let fits_bitmap = (8..=bitmap_bits).contains(&(blocks_per_group >> cluster_shift))
            && blocks_per_group.is_multiple_of(8 << cluster_shift);
        require(fits_bitmap, "an impossible group size")?;

        let (blocks, first_data_block) = (sb.blocks(), u64::from(sb.first_data_block.get()));
        let expected_first = u64::from(block_bytes == 1024 && cluster_shift == 0);
        require(first_data_block == expected_first, "an impossible first block")?;
        let block_limit = if features.contains(Features::WIDE) { 1 << 47 } else { 1 << 32 };
        require((8..block_limit).contains(&blocks), "an impossible number of blocks")?;
        let groups = (blocks - first_data_block).div_ceil(blocks_per_group);
        if groups > MAX_GROUPS {
            return Err(Error::unsupported(format_args!(
                "the volume has {groups} block groups, and the limit is {MAX_GROUPS}"
            )));
        }

        let (inode_bytes, first_inode) = match sb.revision.get() {
            0 => (superblock::OLD_INODE_BYTES.into(), superblock::OLD_FIRST_INODE),
            _ => (usize::from(sb.inode_bytes.get()), sb.first_inode.get()),
        };
        let is_size =
            |bytes: usize, min, max| bytes.is_power_of_two() && (min..=max).contains(&bytes);
        require(is_size(inode_bytes, inode::BASE_BYTES, block_bytes), "an impossible inode size")?;
        let (inodes, inodes_per_group) = (sb.inodes.get(), sb.inodes_per_group.get());
        let inodes_fit = (8..=bitmap_bits).contains(&inodes_per_group.into())
            && inodes_per_group.is_multiple_of(8)
            && u64::from(inodes) == groups * u64::from(inodes_per_group)
            && (superblock::OLD_FIRST_INODE..=inodes).contains(&first_inode);
        require(inodes_fit, "an impossible number of inodes")?;
        let descriptor_bytes = match features.contains(Features::WIDE) {
            true => usize::from(sb.descriptor_bytes.get()),
            false => group::NARROW_BYTES,
        };
        let min = if features.contains(Features::WIDE) { group::WIDE_BYTES } else { 0 };
        require(is_size(descriptor_bytes, min, 1024), "an impossible descriptor size")?;

        let asked = [sb.want_extra_inode_bytes, sb.min_extra_inode_bytes].map(|it| it.get().into());
        let room = inode_bytes - inode::BASE_BYTES;
        let is_heeded = |bytes: &usize| {
            features.contains(Features::EXTRA_ISIZE) && *bytes <= room && bytes.is_multiple_of(4)
        };
        let extra_inode_bytes =
            asked.into_iter().filter(is_heeded).fold(inode::EXTRA_BYTES.min(room), usize::max);

        let hidden = |feature, ino: u32| Ino(if features.contains(feature) { ino } else { 0 });
        let layout = Self {
            features,
            block_bytes,
            blocks,
            first_data_block,
            blocks_per_group,
            blocks_per_cluster: 1 << cluster_shift,
            reserved_blocks: sb.reserved_blocks().min(blocks),
            groups: groups as u32,
            inodes,
            inodes_per_group,
            inode_bytes,
            extra_inode_bytes: extra_inode_bytes as u16,
            first_inode,
            hidden_inodes: [
                hidden(Features::ORPHAN_FILE, sb.orphan_file_inode.get()),
                hidden(Features::PROJECT, sb.project_quota_inode.get()),
            ],
            descriptor_bytes,
            seed,
            protection: match seed {
                Some(seed) => Protection::Crc32c(seed),
                None if features.contains(Features::UNINIT_BG) => Protection::Crc16(sb.uuid),
                None => Protection::None,
            },
            defaults: Defaults::new(sb),
            default_hash: sb.default_hash,
            hash_seed: sb.hash_seed.map(|word| word.get()),
            hash_is_unsigned: sb.flags.get() & superblock::FLAG_UNSIGNED_HASH != 0,
            reserved_descriptor_blocks: sb.reserved_descriptor_blocks.get().into(),
            first_meta_group: sb.first_meta_group.get().into(),
            backup_groups: sb.backup_groups.map(|group| group.get()),
            is_hurd: sb.creator_os == CREATOR_HURD,
        };
        let tables_fit = layout.classic_descriptor_blocks() <= layout.descriptor_blocks()
            && layout.overhead(0).end().0 <= blocks
            && groups * layout.inode_table_blocks() <= blocks;
        require(tables_fit, "tables that do not fit the volume")?;
        Ok(layout)
    }

    #[inline]
    pub fn has(&self, feature: Features) -> bool {
        self.features.contains(feature)
    }

    pub fn is_hurd(&self) -> bool {
        self.is_hurd
    }

    pub fn read_only_reason(&self) -> Option<String> {
        let features = self.features.unwritable();
        if !features.is_empty() {
            Some(format!("keelfs cannot write an image that uses {}", features.names()))
        } else if self.block_bytes > WRITABLE_BLOCK_MAX_BYTES {
            Some(format!("keelfs cannot write an image with {} KiB blocks", self.block_bytes >> 10))
        } else {
            self.is_hurd.then(|| "keelfs cannot write an image made for the Hurd".to_owned())
        }
    }

    /// How many blocks are kept for the nodes of extent trees, so that a full volume can still do
    /// what adds nothing to it. Linux keeps a fiftieth too, up to a higher limit, and none without
    /// extents: a map of pointers never needs a block for what it already holds.
    pub fn metadata_reserve(&self) -> u64 {
        if self.has(Features::EXTENT) {
            (self.blocks / 50).min(METADATA_RESERVE_MAX_BLOCKS)
        } else {
            0
        }
    }

    pub fn hasher(&self, version: u8) -> Result<Hasher> {
        Hasher::new(version, self.hash_is_unsigned, self.hash_seed).ok_or_else(|| {
            Error::unsupported(format_args!("unknown directory hash version {version}"))
        })
    }

    /// The block that holds the superblock, and its offset there.
    pub fn superblock_place(&self) -> (BlockNo, usize) {
        let block_bytes = self.block_bytes as u64;
        (BlockNo(superblock::OFFSET / block_bytes), (superblock::OFFSET % block_bytes) as usize)
    }

    /// All the blocks of a group. The last group may be short.
    #[inline]
    pub fn group_run(&self, group: u32) -> Run {
        let start = self.first_data_block + u64::from(group) * self.blocks_per_group;
        Run::new(BlockNo(start), self.blocks_per_group.min(self.blocks - start))
    }

    /// `block` must be in the volume.
    #[inline]
    pub fn group_of(&self, block: BlockNo) -> u32 {
        (block.0.saturating_sub(self.first_data_block) / self.blocks_per_group) as u32
    }

    pub fn has_superblock(&self, group: u32) -> bool {
        let is_power_of = |base: u32| base.pow(group.ilog(base)) == group;
        match group {
            0 => true,
            _ if self.has(Features::SPARSE_SUPER2) => self.backup_groups.contains(&group),
            _ => !self.has(Features::SPARSE_SUPER) || [3, 5, 7].into_iter().any(is_power_of),
        }
    }

    #[inline]
    pub fn descriptors_per_block(&self) -> u32 {
        (self.block_bytes / self.descriptor_bytes) as u32
    }

    pub fn descriptor_blocks(&self) -> u64 {
        self.groups.div_ceil(self.descriptors_per_block()).into()
    }

    /// How many descriptor blocks follow each superblock. `meta_bg` scatters the rest.
    #[inline]
    pub fn classic_descriptor_blocks(&self) -> u64 {
        if self.has(Features::META_BG) { self.first_meta_group } else { self.descriptor_blocks() }
    }

    /// The block that holds a group's descriptor, and its offset there.
    #[inline]
    pub fn descriptor_place(&self, group: u32) -> (BlockNo, usize) {
        let per_block = self.descriptors_per_block();
        let (index, slot) = (u64::from(group / per_block), group % per_block);
        let block = if !self.has(Features::META_BG) || index == 0 || index < self.first_meta_group {
            self.superblock_place().0 + 1 + index
        } else {
            self.group_run(group - slot).start + u64::from(self.has_superblock(group - slot))
        };
        (block, slot as usize * self.descriptor_bytes)
    }

    /// The blocks at the start of a group that hold a superblock and descriptors, or are
    /// reserved for more descriptors.
    pub fn overhead(&self, group: u32) -> Run {
        let per_block = self.descriptors_per_block();
        let has_superblock = u64::from(self.has_superblock(group));
        let descriptors = if u64::from(group / per_block) < self.classic_descriptor_blocks() {
            has_superblock * (self.classic_descriptor_blocks() + self.reserved_descriptor_blocks)
        } else {
            u64::from([0, 1, per_block - 1].contains(&(group % per_block)))
        };
        let start = self.group_run(group).start;
        // With bigalloc and 1 KiB blocks, the boot block is inside group 0.
        let boot = self.superblock_place().0.0.saturating_sub(start.0);
        Run::new(start, boot + has_superblock + descriptors)
    }

    pub fn inode_table_blocks(&self) -> u64 {
        (u64::from(self.inodes_per_group) * self.inode_bytes as u64)
            .div_ceil(self.block_bytes as u64)
    }

    /// How many slots at the start of a group's table have been written. The rest hold anything.
    pub fn ever_used_inodes(&self, group: &Group) -> u32 {
        let is_unused = group.flags & group::INODES_UNINITIALISED != 0;
        if is_unused { 0 } else { self.inodes_per_group - group.unused_inodes }
    }

    /// An inode's group, and its index there.
    #[inline]
    pub fn inode_group(&self, ino: Ino) -> Result<(u32, u32)> {
        if !(1..=self.inodes).contains(&ino.0) {
            return Err(Error::corrupt(format_args!("there is no inode {ino}")));
        }
        Ok(((ino.0 - 1) / self.inodes_per_group, (ino.0 - 1) % self.inodes_per_group))
    }

    /// The block that holds an inode of a table, and its offset there.
    #[inline]
    pub fn inode_place(&self, table: BlockNo, index: u32) -> (BlockNo, usize) {
        let offset = index as usize * self.inode_bytes;
        (table + (offset >> self.block_bytes.ilog2()) as u64, offset & (self.block_bytes - 1))
    }

    /// What follows the fields in the slot of an inode with this many bytes of optional ones.
    #[inline]
    pub fn spare_bytes(&self, extra_bytes: u16) -> usize {
        self.inode_bytes.saturating_sub(inode::BASE_BYTES + usize::from(extra_bytes))
    }

    /// Whether a name may lead to this inode.
    #[inline]
    pub fn is_visible(&self, ino: Ino) -> bool {
        ino == inode::ROOT
            || (self.first_inode..=self.inodes).contains(&ino.0)
                && !self.hidden_inodes.contains(&ino)
    }

    /// How many bytes of a block bitmap, and of an inode bitmap, their checksums cover.
    pub fn bitmap_bytes(&self) -> (usize, usize) {
        let clusters = self.blocks_per_group / self.blocks_per_cluster;
        (clusters as usize / 8, self.inodes_per_group as usize / 8)
    }

    /// A bitmap's checksum, cut to what a descriptor can hold.
    pub fn bitmap_checksum(&self, covered: &[u8]) -> u32 {
        let mask = if self.descriptor_bytes >= group::WIDE_BYTES { u32::MAX } else { 0xffff };
        self.seed.map_or(0, |seed| seed.with(covered).0 & mask)
    }
}
