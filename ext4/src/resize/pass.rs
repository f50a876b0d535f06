//! One pass: from the volume as it is found to the same files in other places.
//!
//! A pass only says what the new volume's blocks hold. Its [`Output`] decides whether they go to
//! a new file, to free blocks and one transaction, or nowhere.

use keelfs_base::{BlockNo, Ino, MAPPED_START_BYTES, Result, Run};
use zerocopy::IntoBytes;

use super::disk::SharedDisk;
use super::found::OldVolume;
use super::output::{Output, Route};
use super::places::{Change, Places};
use crate::jbd2::JournalHeader;
use crate::layout::Layout;
use crate::raw::superblock::{self, Superblock};
use crate::run_set::RunSet;

/// A file that would have to move, and must not.
#[derive(Clone, Copy)]
pub struct Pinned {
    pub ino: Ino,
    pub why: &'static str,
    /// A volume of so many blocks holds it where it is.
    pub needs_blocks: u64,
}

impl std::fmt::Display for Pinned {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "inode {} {}, and would have to move", self.ino, self.why)
    }
}

pub struct Pass<'a> {
    pub found: &'a OldVolume<'a>,
    pub layout: &'a Layout,
    pub superblock: Superblock,
    pub places: Places,
    pub output: Output<'a>,
    /// Of those that it met, the one that needs the largest volume.
    pub pinned: Option<Pinned>,
    /// The header of a new journal, and the slot of its inode.
    pub new_journal: Option<(JournalHeader, Vec<u8>)>,
}

impl<'a> Pass<'a> {
    /// Writes all but the superblock. With no disk it is a dry run. The error is `ENOSPC` if
    /// something does not fit.
    pub fn run(
        found: &'a OldVolume<'a>,
        change: &'a Change,
        route: Route,
        disk: Option<&'a SharedDisk<'a>>,
    ) -> Result<Self> {
        let mut pass = Self {
            found,
            layout: &change.geometry.layout,
            superblock: change.geometry.superblock.clone(),
            places: Places::new(found, change, route)?,
            output: Output::new(found, route, disk),
            pinned: None,
            new_journal: None,
        };
        // In place, what is put may change a block that has been copied. A rebuild copies around
        // such blocks, and last, so that it reads nothing that it has copied.
        if route == Route::InPlace {
            pass.copy_blocks()?;
        } else {
            let blocks = MAPPED_START_BYTES / pass.layout.block_bytes as u64;
            pass.output.zero(Run::new(BlockNo(0), blocks.min(pass.layout.blocks)))?;
        }
        pass.zero_new_tables()?;
        pass.zero_kept_journal()?;
        let arrived_directories = pass.write_inode_tables()?;
        pass.write_groups(&arrived_directories)?;
        if route == Route::Rebuild {
            pass.copy_blocks()?;
        }
        let (places, sb) = (&pass.places, &mut pass.superblock);
        for ino in [&mut sb.journal_inode, &mut sb.orphan_file_inode, &mut sb.lost_and_found_inode]
        {
            *ino = places.new_number(Ino(ino.get())).0.into();
        }
        Ok(pass)
    }

    /// A rebuild copies no holes, and the old file may have had some in its journal.
    fn zero_kept_journal(&mut self) -> Result<()> {
        let is_copied = self.output.route == Route::Rebuild && self.places.journal.is_none();
        let journal = self.found.journal.iter().filter(|_| is_copied);
        let extents = journal.flat_map(|journal| &journal.block_map.extents);
        let runs: RunSet = extents.flat_map(|extent| self.places.translate(extent.run)).collect();
        runs.runs().try_for_each(|run| self.output.zero(run))
    }

    fn copy_blocks(&mut self) -> Result<()> {
        if self.output.route == Route::Rebuild {
            let boot = Run::new(Default::default(), self.layout.first_data_block);
            for run in self.places.staying.runs().chain([boot]) {
                self.output.copy(run, run.start)?;
            }
        }
        self.places.moves.iter().try_for_each(|(from, to)| self.output.copy(*from, *to))
    }

    /// The block that holds the superblock, with `superblock` in it.
    pub fn superblock_block(&self, superblock: &Superblock) -> Result<Vec<u8>> {
        let (block, offset) = self.layout.superblock_place();
        let mut bytes = self.found.block(block)?;
        bytes[offset..][..superblock::BYTES].copy_from_slice(superblock.as_bytes());
        Ok(bytes)
    }

    pub fn pin(&mut self, ino: Ino, why: &'static str, needs_blocks: u64) {
        if self.pinned.is_none_or(|other| other.needs_blocks < needs_blocks) {
            self.pinned = Some(Pinned { ino, why, needs_blocks });
        }
    }
}
