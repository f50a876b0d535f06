//! Reading a directory as a plain list. An index holds no name, so damage to it costs nothing.

use keelfs_base::{Ino, Kind, Result};

use super::Rescuer;
use super::doubts::{Doubts, Verdict};
use crate::finding::InodeDamage;
use crate::inode::Inode;
use crate::map::Mapping;
use crate::raw::dirent::{self, inline_areas};
use crate::raw::features::Features;
use crate::raw::inode::FLAG_INDEXED;
use crate::raw::{get_u32, index};
use crate::reader::BlockReader;

pub struct Name {
    pub name: Box<[u8]>,
    pub ino: Ino,
    pub kind: Option<Kind>,
    /// It lay behind a break in its block's records, so it may be one that was deleted.
    pub is_stray: bool,
}

impl Rescuer<'_> {
    /// At most `room` names, sorted, without `.` and `..`.
    pub(super) fn list(
        &mut self,
        directory: &Inode,
        room: usize,
        doubts: &mut Doubts,
    ) -> Result<Vec<Name>> {
        let (inodes, mut names, mut is_full) = (self.lenient.inodes, Vec::new(), false);
        let mut gather = |area: &[u8]| {
            for (entry, is_stray) in
                dirent::salvage(area, inodes).filter(|(it, _)| !it.is_dot_or_dot_dot())
            {
                is_full |= names.len() == room;
                if !is_full {
                    names.push(Name {
                        name: entry.name.into(),
                        ino: entry.ino,
                        kind: entry.kind,
                        is_stray,
                    });
                }
            }
        };
        if directory.is_inline() {
            let data = self.inline_data(directory, doubts);
            for area in inline_areas(&data).map(|area| &data[area]) {
                gather(area);
                if !dirent::is_well_formed(area, inodes) {
                    doubts.note(Verdict::Partial, directory.damaged(InodeDamage::Entries));
                }
            }
        }
        let (extents, _) = self.extents(directory, doubts);
        for extent in &extents {
            for (index, block) in
                (0..extent.run.len).map(|it| (extent.first + it, extent.run.start + it))
            {
                self.poll()?;
                let bytes = self.reader.cache.read(block).unwrap_or_default();
                gather(bytes);
                if directory.raw.has(FLAG_INDEXED) && (index == 0 || index::is_inner_node(bytes)) {
                    continue;
                }
                let whole = self.reader.cache.check_read(block, 0..usize::MAX).map_err(Into::into);
                if let Err(error) = whole.and_then(|()| self.reader.leaf(directory, block)) {
                    doubts.note(Verdict::Partial, error);
                }
            }
        }
        let blocks: u64 = extents.iter().map(|extent| extent.run.len).sum();
        let least = if self.lenient.has(Features::LARGE_DIR) {
            1
        } else {
            self.reader.directory_blocks(directory).max(1)
        };
        if blocks < least && !directory.is_inline() && doubts.verdict < Some(Verdict::Partial) {
            doubts.note(Verdict::Partial, directory.damaged(InodeDamage::DirectoryHole));
        }
        if is_full {
            doubts.add(Verdict::Partial, "it has too many names, so the rest are in lost+found");
        }
        names.sort_unstable_by(|one, other| {
            (&one.name, one.is_stray, one.ino).cmp(&(&other.name, other.is_stray, other.ino))
        });
        names.dedup_by(|next, first| (&next.name, next.ino) == (&first.name, first.ino));
        Ok(names)
    }

    /// What its `..` says.
    pub(super) fn parent(&mut self, directory: &Inode) -> Option<Ino> {
        if directory.is_inline() {
            return Some(Ino(get_u32(&directory.raw.body, 0)));
        }
        let Mapping::Written(run) = self.reader.mapping(directory, 0).ok()? else { return None };
        dirent::find(self.reader.cache.read(run.start).ok()?, b"..").map(|record| record.entry.ino)
    }
}
