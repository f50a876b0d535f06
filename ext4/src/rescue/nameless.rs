//! Searching the inode tables for files that have lost their names.

use std::collections::BTreeMap;
use std::mem::offset_of;

use keelfs_base::{Ino, Result, Run};

use super::doubts::Doubts;
use super::inodes::Loaded;
use super::{Event, Rescuer};
use crate::raw::get_u16;
use crate::raw::inode::{FLAG_ENCRYPTED, FLAG_XATTR_VALUE, RawInode};
use crate::run_set::RunSet;

impl Rescuer<'_> {
    /// The inodes in use that are not `is_named`. Directories come first, and each before those
    /// that it should hold, so that as many as possible keep their names.
    pub(super) fn find_nameless(&mut self, is_named: &dyn Fn(Ino) -> bool) -> Result<Vec<Ino>> {
        let (mut parents, mut others) = (BTreeMap::new(), Vec::new());
        let (mut searched, mut unreadable) = (RunSet::default(), 0u64);
        let layout = &self.reader.layout;
        let (groups, per_group, has_checksums) =
            (layout.groups, layout.inodes_per_group, layout.seed.is_some());
        for number in 0..groups {
            self.poll()?;
            let descriptors = self.lenient.descriptor_place(number).0;
            if descriptors.0 >= self.reader.cache.disk_blocks() {
                unreadable += u64::from(groups - number) * u64::from(per_group);
                break;
            }
            let group = self.reader.group(number).ok();
            let table = |start| Run::new(start, self.lenient.inode_table_blocks());
            let table = group.map(|group| (group, table(group.inode_table)));
            let disk_blocks = self.reader.cache.disk_blocks();
            // A damaged descriptor may give the table of another group.
            let Some((group, table)) =
                table.filter(|(_, it)| it.start.0 < disk_blocks && !searched.overlaps(*it))
            else {
                unreadable +=
                    u64::from(group.map_or(per_group, |it| self.lenient.ever_used_inodes(&it)));
                continue;
            };
            searched.insert(table);
            // The slots behind these may hold the inodes of an earlier file system. Only a checksum
            // tells those from ones that the descriptor does not know of yet.
            let used = self.lenient.ever_used_inodes(&group);
            let is_unsure = self.reader.cache.mended.contains_key(&descriptors);
            let end = if has_checksums && self.may_be_unclean { per_group } else { used };
            for index in 0..end {
                let ino = Ino(number * per_group + index + 1);
                if is_named(ino) || !self.lenient.is_visible(ino) {
                    continue;
                }
                match self.reader.slot(ino).map(|slot| get_u16(slot, offset_of!(RawInode, links))) {
                    Ok(1..) => {}
                    Ok(0) => continue,
                    Err(_) => {
                        unreadable += u64::from(index < used);
                        continue;
                    }
                }
                let Ok(Loaded { inode, is_damaged, is_guessed: false, .. }) =
                    self.load(ino, None, &mut Doubts::default())
                else {
                    continue;
                };
                let may_be_stale = has_checksums && (is_unsure || index >= used);
                if is_damaged && may_be_stale || inode.raw.has(FLAG_ENCRYPTED | FLAG_XATTR_VALUE) {
                    continue;
                }
                match inode.kind.is_dir() {
                    true => _ = parents.insert(ino, self.parent(&inode)),
                    false => others.push(ino),
                }
            }
        }
        if unreadable > 0 {
            let note = format!(
                "{unreadable} inodes cannot be searched for files that have lost their names"
            );
            self.remarks.push(Event::Note(note));
        }
        let mut found = Vec::new();
        while let Some(first) = parents.pop_first() {
            let up = |(_, parent): &(Ino, Option<Ino>)| parents.remove_entry(&(*parent)?);
            let chain: Vec<_> =
                std::iter::successors(Some(first), up).map(|(ino, _)| ino).collect();
            found.extend(chain.into_iter().rev());
        }
        found.extend(others);
        self.poll().map(|()| found)
    }
}
