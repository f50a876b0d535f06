//! Whether a lack of space is real. The referee keeps a lower bound of the room: what the last
//! `statfs` said, less the most that each operation since can have taken.

use keelfs_base::{Credentials, VolumeStat};
use keelfs_wire::file::OpenFlags;

use super::images::Profile;
use super::model::{Actor, Model};
use super::ops::{HandleOp, Made, Op};

/// The nodes that a file's map can gain from one new extent: one for each level, and a level.
const MAP_BLOCKS: u64 = 4;
/// Beyond those, a node serves at least this many blocks.
const BLOCKS_PER_NODE: u64 = 32;
/// A new name can turn a directory's one block into an index with two leaves, or split a leaf
/// and the node above it.
const NAME_BLOCKS: u64 = 3;
/// What an attribute block spends on its header and its end, and on each entry.
const XATTR_BLOCK_OVERHEAD_BYTES: usize = 36;
const XATTR_ENTRY_BYTES: usize = 20;

/// The most that an operation may ask of the allocators.
#[derive(Clone, Copy, Debug, Default)]
pub struct Need {
    blocks: u64,
    inodes: u64,
    /// The attributes may have outgrown their one block, however empty the volume is.
    overflows: bool,
}

impl Need {
    /// Of an operation that `model` accepts. Of a write, only the first `bytes_max` count.
    pub fn of(model: &Model, actor: Actor, op: &Op, bytes_max: usize) -> Self {
        let profile = model.profile;
        let with_map = |blocks| match blocks {
            0 => 0,
            _ if profile.is_xv6() => blocks + 1,
            _ => blocks + MAP_BLOCKS + blocks / BLOCKS_PER_NODE,
        };
        let name = with_map(if profile.is_xv6() { 1 } else { NAME_BLOCKS });
        let need = |blocks, inodes| Self { blocks, inodes, overflows: false };
        let (slot, op) = match op {
            Op::Open { create: Some(_), .. } | Op::Make { made: Made::Fifo, .. } => {
                return need(name, 1);
            }
            Op::Make { .. } => return need(name + 1, 1),
            Op::Link { .. } => return need(name, 0),
            Op::Rename { to, .. } | Op::LinkOver { to, .. }
                if model.tree.find(actor.caller, to).is_err() =>
            {
                return need(name, 0);
            }
            Op::On(slot, op) => (slot, op),
            _ => return Self::default(),
        };
        let Ok(node) = model.handles.node((actor.client, *slot), OpenFlags::empty()) else {
            return Self::default();
        };
        let inode = model.tree.inode(node);
        let size = inode.contents().map_or(0, |contents| contents.size());
        let bytes = match op {
            HandleOp::Write { offset, bytes } => {
                let offset = offset.unwrap_or(size);
                // Without holes, the gap before it needs blocks too.
                let start = if profile.is_xv6() { 0 } else { offset };
                start..offset + bytes.0.len().min(bytes_max)
            }
            HandleOp::Allocate { range, .. } => range.clone(),
            HandleOp::Truncate { len } if profile.is_xv6() => 0..*len,
            HandleOp::SetXattr { name, value: Some(value) }
                if inode.xattrs.get(*name).is_none_or(|old| old.size() < value.0.len()) =>
            {
                let others = inode.xattrs.iter().filter(|(other, _)| other != name);
                let sizes = others.map(|(_, value)| value.size()).chain([value.0.len()]);
                let used: usize =
                    sizes.map(|len| XATTR_ENTRY_BYTES + len.next_multiple_of(4)).sum();
                let overflows = XATTR_BLOCK_OVERHEAD_BYTES + used > profile.block_bytes;
                return Self { overflows, ..need(1, 0) };
            }
            _ => 0..0,
        };
        let blocks = bytes.start / profile.block_bytes..bytes.end.div_ceil(profile.block_bytes);
        need(with_map(model.tree.unbacked(node, blocks)), 0)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Room {
    blocks_for_root: u64,
    blocks_for_users: u64,
    inodes: u64,
    /// The free blocks that even root cannot have, once a `statfs` has shown them.
    hidden_blocks: Option<u64>,
}

impl Room {
    pub fn observe(&mut self, profile: &Profile, volume: &VolumeStat) {
        // Linux keeps a fiftieth for the nodes of maps.
        let hidden_max = if profile.is_xv6() {
            0
        } else {
            volume.disk_bytes / u64::from(volume.block_bytes) / 50
        };
        if volume.available_blocks > 0 {
            let hidden = volume.free_blocks - volume.available_blocks - profile.reserved_blocks();
            assert!(hidden <= hidden_max, "statfs hides {hidden} blocks: {volume:?}");
            self.hidden_blocks = Some(hidden);
        }
        let hidden = self.hidden_blocks.unwrap_or(hidden_max);
        self.blocks_for_root = volume.free_blocks.saturating_sub(hidden);
        (self.blocks_for_users, self.inodes) = (volume.available_blocks, volume.free_inodes);
    }

    /// Nothing is sure until the next `statfs`.
    pub fn doubt(&mut self) {
        *self = Self { hidden_blocks: self.hidden_blocks, ..Self::default() };
    }

    /// `may_split` says that an extent may have been cut in two, which needs no space but can
    /// take some.
    pub fn spend(&mut self, need: Need, may_split: bool) {
        let blocks = need.blocks + if may_split { 2 * MAP_BLOCKS } else { 0 };
        self.blocks_for_root = self.blocks_for_root.saturating_sub(blocks);
        self.blocks_for_users = self.blocks_for_users.saturating_sub(blocks);
        self.inodes = self.inodes.saturating_sub(need.inodes);
    }

    /// Whether there is sure to be room for `blocks` and a few inodes.
    pub fn has(&self, blocks: u64) -> bool {
        self.blocks_for_users >= blocks && self.inodes >= 16
    }

    pub fn may_lack(&self, caller: Credentials, need: Need) -> bool {
        let blocks = if caller.is_root() { self.blocks_for_root } else { self.blocks_for_users };
        need.overflows || blocks < need.blocks || self.inodes < need.inodes
    }
}
