//! Orphans: inodes that recovery must delete or trim.
//!
//! keelfs records its own in the list that starts in the superblock, which every Linux and
//! e2fsck understands. It also clears those that Linux left in an orphan file.
//!
//! On a volume that is marked with errors, neither can be trusted. Like Linux and e2fsck, keelfs
//! then leaves those inodes alone, and starts an empty list with its first change.
//!
//! A read error in the list hides the orphans behind it. Only those are then left alone.

use std::collections::BTreeMap;

use keelfs_base::{Error, Ino, Result};
use keelfs_ext4::inode::Inode;
use keelfs_ext4::map::Mapping;
use keelfs_ext4::raw::{orphan_file, put_u32};
use keelfs_ext4::reader::{OrphanPlace, OrphanRecords};

use super::Ext;

/// A private index of where each orphan is recorded, so that removal need not search.
#[derive(Default)]
pub struct Orphans {
    places: Option<BTreeMap<Ino, OrphanPlace>>,
    /// The read error that kept the index from being whole.
    gap: Option<Error>,
    is_changed_by_step: bool,
    /// It had a link, or did not exist, before this step.
    newly_unlinked: Option<Ino>,
}

impl Orphans {
    pub fn begin_step(&mut self) {
        (self.is_changed_by_step, self.newly_unlinked) = (false, None);
        if self.gap.is_some() {
            *self = Self::default();
        }
    }

    pub fn forget_step(&mut self) {
        if self.is_changed_by_step {
            *self = Self::default();
        }
    }

    pub fn note_unlinked(&mut self, ino: Ino) {
        self.newly_unlinked = Some(ino);
    }

    /// Fails if an inode that the index lacks may be listed behind its gap.
    fn check_unlisted(&self, inode: &Inode) -> Result<()> {
        let was_dead = inode.raw.links == 0 && self.newly_unlinked != Some(inode.ino);
        match &self.gap {
            Some(error) if was_dead || inode.raw.deleted != 0 => Err(error.clone()),
            _ => Ok(()),
        }
    }
}

impl Ext {
    fn orphan_places(&mut self) -> Result<&mut BTreeMap<Ino, OrphanPlace>> {
        if self.orphans.places.is_none() {
            let mut places = BTreeMap::new();
            match self.reader.read_orphans(self.trusted_orphans(), &mut places).map_err(Error::from)
            {
                Err(error) if error.is_corruption() => return Err(error),
                outcome => self.orphans.gap = outcome.err(),
            }
            self.orphans.places = Some(places);
        }
        Ok(self.orphans.places.get_or_insert_default())
    }

    pub(super) fn orphan_inodes(&mut self) -> Result<Vec<Ino>> {
        if self.orphans.gap.is_some() {
            self.orphans = Orphans::default();
        }
        let inodes = self.orphan_places()?.keys().copied().collect();
        self.orphans.gap.clone().map_or(Ok(inodes), Err)
    }

    pub(super) fn trusted_orphans(&self) -> OrphanRecords {
        match (self.had_errors, self.state.was_clean) {
            (false, _) => OrphanRecords::ListAndFile,
            (true, None) => OrphanRecords::None,
            // Marking the volume as in use has emptied the list.
            (true, Some(_)) => OrphanRecords::List,
        }
    }

    /// Fails if a file may be listed behind the index's gap as half trimmed. The list's last inode
    /// shows that only by its blocks, so this comes before its size or its map changes.
    pub(super) fn check_not_hidden(&mut self, inode: &Inode) -> Result<()> {
        let is_placed = self.orphan_places()?.contains_key(&inode.ino);
        match self.orphans.gap.clone().filter(|_| !is_placed) {
            Some(error) if self.maps_past_end(inode, |it| !matches!(it, Mapping::Hole(_)))? => {
                Err(error)
            }
            _ => Ok(()),
        }
    }

    /// Records or unrecords an orphan, if that changes anything. The caller stores the inode.
    pub(super) fn list_as_orphan(&mut self, inode: &mut Inode, is_orphan: bool) -> Result<()> {
        let place = self.orphan_places()?.get(&inode.ino).copied();
        if place.is_none() {
            self.orphans.check_unlisted(inode)?;
        }
        if place.is_some() == is_orphan {
            return Ok(());
        }
        self.orphans.is_changed_by_step = true;
        self.orphan_places()?.remove(&inode.ino);
        match place {
            None => {
                inode.raw.deleted = self.superblock()?.last_orphan;
                self.link_orphans(Some(inode.ino), Ino(inode.raw.deleted.get()))?;
                self.point_to_orphan(None, inode.ino)
            }
            Some(OrphanPlace::List(previous)) => {
                let next = Ino(std::mem::take(&mut inode.raw.deleted).get());
                self.point_to_orphan(previous, next)
            }
            Some(OrphanPlace::File { block, offset, seed }) => {
                let bytes = self.cache.modify(block)?;
                put_u32(bytes, offset, 0);
                orphan_file::set_checksum(bytes, block, seed);
                Ok(())
            }
        }
    }

    /// Makes `next` follow `previous`, or head the list, on the disk and in the index.
    fn point_to_orphan(&mut self, previous: Option<Ino>, next: Ino) -> Result<()> {
        self.link_orphans(previous, next)?;
        let Some(previous) = previous else {
            return self.edit_superblock(|superblock| superblock.last_orphan = next.0.into());
        };
        let mut previous = self.load(previous)?;
        previous.raw.deleted = next.0.into();
        self.store(&previous)
    }

    /// The same in the index alone.
    fn link_orphans(&mut self, previous: Option<Ino>, next: Ino) -> Result<()> {
        if next.0 != 0 {
            self.orphan_places()?.insert(next, OrphanPlace::List(previous));
        }
        Ok(())
    }
}
