//! What the volume says of itself: the dirty flag, the count of free clusters, and the label.

use keelfs_base::{Result, Summary};
use keelfs_fat::boot::{BootSector, InfoSector};
use keelfs_fat::check::{self, Finding};
use keelfs_fat::entry::Slot;
use keelfs_fat::name::Label;
use keelfs_fat::{Cluster, summary};
use keelfs_wire::file::CheckReport;

use super::Fat;
use super::inodes::ROOT;

/// So many problems fit the client's buffer, however long their paths.
const LISTED_MAX: usize = 50;

impl Fat {
    fn edit_boot_sector(&mut self, offset: u64, edit: impl FnOnce(&mut BootSector)) -> Result<()> {
        self.revise_bytes(offset, |bytes| {
            BootSector::recognize(&bytes).map_or(bytes, |mut sector| {
                edit(&mut sector);
                sector.0
            })
        })
    }

    fn edit_hints(&mut self, edit: impl FnOnce(&mut InfoSector)) -> Result<()> {
        let Some(offset) = self.geometry.info_offset else { return Ok(()) };
        self.revise_bytes(offset, |bytes| {
            let mut info = InfoSector(bytes);
            if info.is_valid() {
                edit(&mut info);
            }
            info.0
        })
    }

    /// As in Linux, the backup of the boot sector never has the flag. The count is unknown for as
    /// long as the volume changes, so that a power cut cannot leave a wrong one.
    pub(super) fn set_dirty_flag(&mut self) -> Result<()> {
        self.count_free()?;
        let mut was_clean = true;
        self.edit_boot_sector(0, |sector| {
            was_clean = sector.is_dirty() != Some(true);
            sector.set_dirty(true);
        })?;
        // A successor may do this again, and finds the flag that was set here.
        self.state.was_clean.get_or_insert(was_clean);
        self.edit_hints(|info| info.set_free_clusters(None))
    }

    /// A flag that was found stays, since nothing has mended what it stands for.
    pub(super) fn clear_dirty_flag(&mut self, found_corruption: bool) -> Result<()> {
        let (free, cursor) = (self.state.free_blocks as u32, self.state.block_cursor as u32);
        self.edit_hints(|info| {
            info.set_free_clusters(Some(free).filter(|_| !found_corruption));
            info.set_cursor(cursor.saturating_sub(1).max(Cluster::FIRST.0));
        })?;
        if self.state.was_clean.take() == Some(true) && !found_corruption {
            self.edit_boot_sector(0, |sector| sector.set_dirty(false))?;
        }
        Ok(())
    }

    fn is_flag_ours(&self) -> bool {
        self.state.was_clean == Some(true)
    }

    pub(super) fn store_label(&mut self, text: &[u8]) -> Result<()> {
        let label = Label::new(text)?;
        for offset in self.geometry.backup_offset.into_iter().chain([0]) {
            self.edit_boot_sector(offset, |sector| sector.set_label(label))?;
        }
        let mut root = self.load(ROOT)?;
        let slot = label.map(|label| Slot::for_label(label, self.now));
        match (self.index_to_change(&root)?.label, slot) {
            (Some(old), slot) => self.write_slots(&root, old, &[slot.unwrap_or(Slot::WIPED)])?,
            (None, Some(slot)) => {
                let extent = self.make_room(&mut root, 1, None)?;
                self.fill_room(&root, extent, &Default::default(), &[slot])?;
            }
            (None, None) => {}
        }
        self.derived.indexes.remove(&ROOT);
        Ok(())
    }

    pub(super) fn label(&mut self) -> Result<Vec<u8>> {
        let root = self.load(ROOT)?;
        let Some(slot) = self.index(&root)?.label else { return Ok(Vec::new()) };
        let (offset, mut label) = (self.slot_offset(&root, slot)?, Label([0; 11]));
        self.read_bytes(offset, &mut label.0).map(|()| label.text().into_bytes())
    }

    pub(super) fn summary(&mut self) -> Result<Summary> {
        self.count_free()?;
        let mut summary = summary::summarize(&mut |offset, into| self.read_bytes(offset, into))?;
        summary.troubles.retain(|it| it != summary::DIRTY || !self.is_flag_ours());
        let read_only = self.read_only_reason.clone();
        Ok(Summary { free_blocks: self.state.free_blocks, read_only, ..summary })
    }

    pub(super) fn check_volume(&mut self) -> Result<CheckReport> {
        let (geometry, mut nameless) = (self.geometry, Vec::new());
        for ino in self.inodes.nameless() {
            nameless.extend(self.load(ino)?.entry.cluster(geometry.width));
        }
        let read = &mut |offset, into: &mut [u8]| self.stream_bytes(offset, into);
        let report = check::check(&geometry, read, &nameless)?;
        let findings =
            report.findings.iter().filter(|it| **it != Finding::Dirty || !self.is_flag_ours());
        let mut problems: Vec<_> = findings.map(Finding::to_string).collect();
        let omitted =
            report.omitted + problems.drain(problems.len().min(LISTED_MAX)..).len() as u64;
        Ok(CheckReport {
            problems,
            omitted,
            used_inodes: report.files,
            used_blocks: report.used_clusters.into(),
        })
    }
}
