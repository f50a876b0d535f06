//! The contents that name inodes or blocks: directories and the orphan file.

use keelfs_base::{BlockNo, Ino, Kind, Result, Run};

use super::found::BlockMap;
use super::pass::Pass;
use crate::inode::Inode;
use crate::raw::dirent::inline_areas;
use crate::raw::features::Features;
use crate::raw::inode::{self, FLAG_INDEXED};
use crate::raw::{dirent, get_u32, index, orphan_file, put_u32, xattr};

/// How many blocks of a directory are read at once.
const READ_MAX_BLOCKS: u64 = 64;

impl Pass<'_> {
    /// `source` becomes `inode`, whose fields the caller will store in `slot`.
    pub(super) fn rewrite_contents(
        &mut self,
        source: &Inode,
        inode: &mut Inode,
        slot: &mut [u8],
        block_map: &BlockMap,
    ) -> Result<()> {
        let seed = inode.seed(self.layout);
        let is_orphan_file = self.layout.has(Features::ORPHAN_FILE)
            && source.ino.0 == self.found.superblock.orphan_file_inode.get();
        if is_orphan_file {
            return self.edit_blocks(block_map, u64::MAX, |_, _, to, bytes| {
                orphan_file::set_checksum(bytes, to, seed);
            });
        }
        if inode.kind != Kind::Directory || self.places.renumbered.is_empty() {
            return Ok(());
        }
        if inode.is_inline() {
            return self.renumber_inline(inode, slot);
        }
        let is_indexed = inode.raw.has(FLAG_INDEXED);
        let blocks = inode.raw.size() / self.layout.block_bytes as u64;
        self.edit_blocks(block_map, blocks, |pass, position, _, bytes| {
            pass.renumber_entries(bytes);
            match is_indexed && (position == 0 || index::is_inner_node(bytes)) {
                true => index::set_checksum(bytes, position == 0, seed),
                false => dirent::set_checksum(bytes, seed),
            }
        })
    }

    /// Offers each of a file's first `blocks` with its position and its new place.
    fn edit_blocks(
        &mut self,
        block_map: &BlockMap,
        blocks: u64,
        edit: impl Fn(&Self, u64, BlockNo, &mut [u8]),
    ) -> Result<()> {
        let written = block_map.extents.iter().filter(|extent| !extent.unwritten);
        for extent in written.filter_map(|extent| extent.slice(0, blocks)) {
            for done in (0..extent.run.len).step_by(READ_MAX_BLOCKS as usize) {
                let run =
                    Run::new(extent.run.start + done, READ_MAX_BLOCKS.min(extent.run.len - done));
                for (step, before) in
                    (done..).zip(self.found.blocks(run)?.chunks(self.layout.block_bytes))
                {
                    let to = self.places.translate_block(extent.run.start + step);
                    let mut bytes = before.to_vec();
                    edit(self, extent.first + step, to, &mut bytes);
                    if bytes != before {
                        self.output.put(to, &bytes)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// An index and a checksum look like unused records, so any block of a directory will do.
    fn renumber_entries(&self, area: &mut [u8]) {
        let offsets: Vec<_> = dirent::records(area).map(|record| record.offset).collect();
        offsets.into_iter().for_each(|offset| self.renumber_at(area, offset));
    }

    fn renumber_at(&self, bytes: &mut [u8], offset: usize) {
        put_u32(bytes, offset, self.places.new_number(Ino(get_u32(bytes, offset))).0);
    }

    fn renumber_inline(&self, directory: &mut Inode, slot: &mut [u8]) -> Result<()> {
        let body = &mut directory.raw.body;
        let [in_body, _] = inline_areas(body);
        self.renumber_at(body, 0);
        self.renumber_entries(&mut body[in_body]);
        let start = inode::fields_end(slot).unwrap_or(slot.len());
        let spare = &mut slot[start..];
        let fits = |own: &Vec<_>| xattr::total_bytes(own) <= xattr::inode_room(spare.len());
        let before = xattr::decode_inode(spare).filter(fits);
        let before =
            before.ok_or_else(|| directory.corrupt("has malformed extended attributes"))?;
        let mut after = before.clone();
        let rest = after.iter_mut().filter(|xattr| xattr.is_inline_data());
        rest.for_each(|xattr| self.renumber_entries(&mut xattr.value));
        if after != before {
            xattr::encode_inode(spare, &after);
        }
        Ok(())
    }
}
