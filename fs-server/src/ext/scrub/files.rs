//! The unused bytes in and around one file. Ciphertext and Merkle trees are left alone.

use keelfs_base::{BlockNo, Ino, Kind, Result, Run};
use keelfs_ext4::inode::Inode;
use keelfs_ext4::map::{Mapping, walk};
use keelfs_ext4::raw::dirent::inline_areas;
use keelfs_ext4::raw::inode::{self, FLAG_ENCRYPTED, FLAG_EXTENTS, FLAG_VERITY};
use keelfs_ext4::raw::{dirent, extent, index, xattr};
use keelfs_ext4::reader::Reader;

use super::StepWork;
use crate::ext::Ext;
use crate::volume::Progress;

impl Ext {
    /// Starts at the file's block `first`. Returns the block to go on at, if there is more to do.
    pub(super) fn scrub_inode(
        &mut self,
        ino: Ino,
        first: u64,
        work: &mut StepWork,
    ) -> Result<Option<u64>> {
        let inode = self.load(ino)?;
        if first == 0 {
            self.scrub_slot(&mut inode.clone())?;
            self.scrub_xattr_block(&inode)?;
            if self.scrub_extent_nodes(&inode)? == Progress::Unfinished {
                // What is done needs no change the next time.
                work.looks = super::STEP_LOOKS;
                return Ok(Some(0));
            }
        }
        if !inode.has_map() {
            return Ok(None);
        }
        let is_plain = !inode.raw.has(FLAG_ENCRYPTED);
        if is_plain && inode.kind == Kind::Directory {
            let directory = self.load_directory(ino)?;
            return self.scrub_directory(&directory, first, work);
        }
        let (size, block_bytes) = (inode.raw.size(), self.block_bytes());
        let first_with_slack = if is_plain { size / block_bytes } else { u64::MAX };
        let mut index = first;
        while index < self.map_limit(&inode) {
            if index > first && !self.may_go_on(work) {
                return Ok(Some(index));
            }
            work.looks += 1;
            let mapping = self.mapping(&inode, index)?;
            let is_merkle_tree = inode.raw.has(FLAG_VERITY) && index * block_bytes >= size;
            let passed = match mapping {
                Mapping::Unwritten(run) => {
                    self.check_ownable(run)?;
                    work.discard(run);
                    run.len
                }
                Mapping::Written(run) if index < first_with_slack => {
                    run.len.min(first_with_slack - index)
                }
                Mapping::Written(_) if !is_merkle_tree => {
                    let start = index * block_bytes;
                    self.zero_within_block(&inode, size.max(start)..start + block_bytes)?;
                    1
                }
                _ => mapping.blocks(),
            };
            index = index.saturating_add(passed);
        }
        Ok(None)
    }

    /// Its body, its inline data and the room for attributes.
    fn scrub_slot(&mut self, inode: &mut Inode) -> Result<()> {
        // Storing an inode must not give it the newer fields that it lacks.
        let (slot, has_map) = (self.slot(inode.ino)?.to_vec(), inode.has_map());
        let size = inode.raw.size() as usize;
        inode.raw = inode::RawInode::decode(&slot).unwrap_or(inode.raw);
        let body = inode.raw.body;
        self.own_xattrs(inode)?;

        if inode.raw.has(FLAG_ENCRYPTED) {
            // Only its attributes are not ciphertext.
        } else if inode.is_inline() {
            let before = self.inline_data(inode)?;
            let mut data = before.clone();
            if inode.kind == Kind::Directory {
                self.inline_directory(inode)?;
                for area in inline_areas(&data) {
                    dirent::wipe_slack(&mut data[area]);
                }
            } else {
                data[size.min(before.len())..].fill(0);
            }
            if data != before {
                return self.store_inline_data(inode, &data);
            }
        } else if !has_map && inode.kind == Kind::Symlink {
            inode.raw.body[size..].fill(0);
        } else if has_map && inode.raw.has(FLAG_EXTENTS) {
            self.mapping(inode, 0)?;
            extent::wipe_slack(&mut inode.raw.body, None);
        }

        let spare = &slot[inode::fields_end(&slot).unwrap_or(slot.len())..];
        let mut wiped = spare.to_vec();
        xattr::wipe_inode_slack(&mut wiped);
        if wiped == spare && inode.raw.body == body {
            return Ok(());
        }
        self.store_with_spare(inode, |spare| spare.copy_from_slice(&wiped))
    }

    fn scrub_xattr_block(&mut self, inode: &Inode) -> Result<()> {
        let Some(block) = inode.raw.xattr_block() else { return Ok(()) };
        let ((_, references), seed) = (self.block_xattrs(inode, block)?, self.layout.seed);
        self.revise_owned(block, |bytes| {
            xattr::wipe_block_slack(bytes);
            xattr::set_references(bytes, references, block, seed);
        })
    }

    /// Older kernels leave in a new node whatever its block held before.
    fn scrub_extent_nodes(&mut self, inode: &Inode) -> Result<Progress> {
        if !inode.raw.has(FLAG_EXTENTS) {
            return Ok(Progress::Finished);
        }
        let (seed, most) = (inode.seed(&self.layout), self.cache.step_blocks());
        let (Reader { layout, cache, .. }, mut stale) = (&mut self.reader, Vec::new());
        let mut read = |block| {
            cache.context().host.kill_point();
            let bytes = cache.read(block)?.to_vec();
            if stale.len() < most && extent::Node::parse(&bytes).is_some() {
                let mut wiped = bytes.clone();
                extent::wipe_slack(&mut wiped, seed);
                stale.extend((wiped != bytes).then_some(block));
            }
            Ok(bytes)
        };
        walk(layout, inode, &mut read, &mut |_| Ok(()))?;
        for &block in &stale {
            self.revise_owned(block, |bytes| extent::wipe_slack(bytes, seed))?;
        }
        Ok(if stale.len() < most { Progress::Finished } else { Progress::Unfinished })
    }

    fn scrub_directory(
        &mut self,
        directory: &Inode,
        first: u64,
        work: &mut StepWork,
    ) -> Result<Option<u64>> {
        let (nodes, seed) = (self.index_blocks(directory, false)?, directory.seed(&self.layout));
        let mut next = first;
        while next < self.directory_blocks(directory) {
            if next > first && !self.may_go_on(work) {
                return Ok(Some(next));
            }
            work.looks += 1;
            let mapping = self.mapping(directory, next)?;
            let Mapping::Written(Run { start: block, .. }) = mapping else {
                next = next.saturating_add(mapping.blocks());
                continue;
            };
            if nodes.contains(&next) {
                let slots: Vec<_> = self.index_node(directory, next as u32)?.slots().collect();
                self.revise_owned(block, |bytes| index::set_slots(bytes, next == 0, &slots, seed))?;
            } else {
                let area_bytes = self.leaf(directory, block)?.len();
                self.revise_owned(block, |bytes| {
                    dirent::wipe_slack(&mut bytes[..area_bytes]);
                    dirent::set_checksum(bytes, seed);
                })?;
            }
            next += 1;
        }
        Ok(None)
    }

    fn revise_owned(&mut self, block: BlockNo, edit: impl FnOnce(&mut [u8])) -> Result<()> {
        self.check_ownable(Run::new(block, 1))?;
        self.cache.revise(block, edit)
    }
}
