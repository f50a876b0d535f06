//! Opening the volume, with a superblock and descriptors from a backup where they are needed.
//!
//! A backup agrees if the whole volume passes a check under it. Only the places of the tables are
//! taken from a descriptor's copy: its flags would hide every inode that was made since.

use std::collections::BTreeSet;

use keelfs_base::{Error, Ino, Timestamp};
use keelfs_image::Disk;
use zerocopy::IntoBytes;

use super::overlay::is_overlaid;
use super::volume::{Blocks, Progress, Volume};
use super::{Report, obstacle};
use crate::backups::{Backup, descriptor_copies, find_superblocks};
use crate::finding::{DescriptorDamage, Finding, ReadError, Result};
use crate::groups::{check_descriptor, check_places, tables};
use crate::layout::Layout;
use crate::raw::features::Features;
use crate::raw::group::Group;
use crate::raw::resize_marks;
use crate::raw::superblock::{self, STATE_CLEAN, Superblock};
use crate::reader::{BlockReader, Reader};
use crate::redo_marks;

/// Which to believe, where a structure without a checksum looks valid and differs from its backup.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trust {
    Primary,
    Backup,
}

/// Linux sets these in the first superblock alone, when it first needs them.
const SET_IN_USE: Features = Features::NEEDS_RECOVERY
    .union(Features::ORPHAN_PRESENT)
    .union(Features::LARGE_FILE)
    .union(Features::EXT_ATTR);

fn read_superblock(disk: &mut dyn Disk) -> Result<Superblock> {
    let mut bytes =
        vec![0; disk.size().min(superblock::OFFSET + superblock::BYTES as u64) as usize];
    disk.read_at(0, &mut bytes).map_err(Error::from)?;
    Superblock::parse(&bytes, superblock::OFFSET as usize)
        .map_err(|error| Finding::Truncated(error).into())
}

/// `backup`, with all that changes in use taken from `primary`.
fn merge(primary: &Superblock, backup: &Superblock) -> Superblock {
    let mut merged = Superblock {
        free_blocks_low: primary.free_blocks_low,
        free_blocks_high: primary.free_blocks_high,
        free_inodes: primary.free_inodes,
        mounted_at: primary.mounted_at,
        written_at: primary.written_at,
        checked_at: primary.checked_at,
        mounts: primary.mounts,
        state: primary.state,
        group: primary.group,
        label: primary.label,
        last_mounted_on: primary.last_mounted_on,
        last_orphan: primary.last_orphan,
        kib_written: primary.kib_written,
        errors: primary.errors,
        error_details: primary.error_details,
        checksum: primary.checksum,
        ..backup.clone()
    };
    merged.set_features(backup.features() | primary.features() & SET_IN_USE);
    merged
}

/// Returns whether all that the superblock said of the volume's state is lost.
fn restore_superblock(
    disk: &mut dyn Disk,
    trust: Trust,
    progress: Progress,
    report: &mut Report,
) -> Result<bool> {
    let primary = read_superblock(disk)?;
    let cause = match Layout::new(&primary) {
        Ok(layout) if trust == Trust::Primary || layout.seed.is_some() => return Ok(false),
        Ok(_) => None,
        // There is no later revision, so this one is damage.
        Err(_) if trust == Trust::Backup && primary.revision > 1 && primary.seed().is_none() => {
            None
        }
        // A checksum has vouched for whatever else is refused.
        Err(error) if !error.is_corruption() && primary.seed().is_some() => {
            return Err(error.into());
        }
        Err(error) => Some(error),
    };
    let mut backups = find_superblocks(disk, &|| progress(0))?;
    // An earlier file system may have left them, where this one has none.
    backups.retain(|Backup { superblock: backup, .. }| {
        primary.magic != superblock::MAGIC
            || primary.uuid == backup.uuid
            || (primary.made_at, primary.hash_seed) == (backup.made_at, backup.hash_seed)
    });
    if let (Some(cause), Some(first)) = (&cause, backups.first()) {
        let doubt = if backups.iter().any(|it| it.layout.blocks != first.layout.blocks) {
            Some("the backups of the superblock disagree on the volume's size")
        } else if primary.magic != superblock::MAGIC && is_overlaid(disk, first)? {
            Some("something else has been written over the volume that the backups describe")
        } else {
            None
        };
        if let Some(doubt) = doubt {
            report.note(Finding::UnusableSuperblock(cause.clone()), false);
            return Err(obstacle(doubt));
        }
    }
    let backup = backups.into_iter().next().map(|it| it.superblock);
    let is_lost = cause.is_some();
    let mut restored = match (cause, backup) {
        (None, Some(backup)) if merge(&primary, &backup).as_bytes() != primary.as_bytes() => {
            report.note(Finding::Superblock("fields that differ from those of its backup"), true);
            merge(&primary, &backup)
        }
        (None, _) => return Ok(false),
        // A feature that keelfs lacks is no damage, even if only this copy has it.
        (Some(cause), _) if !cause.is_corruption() => {
            return Err(Finding::UnusableSuperblock(cause).into());
        }
        (Some(cause), None) => return Err(Finding::UnusableSuperblock(cause).into()),
        (Some(cause), Some(mut backup)) => {
            report.note(Finding::UnusableSuperblock(cause), true);
            (backup.group, backup.last_orphan) = (0.into(), 0.into());
            backup.state = STATE_CLEAN.into();
            backup.set_features(backup.features() - Features::NEEDS_RECOVERY);
            // It may list some.
            if backup.features().contains(Features::ORPHAN_FILE) {
                backup.set_features(backup.features() | Features::ORPHAN_PRESENT);
            }
            backup
        }
    };
    if restored.seed().is_some() {
        restored.checksum = restored.expected_checksum().into();
    }
    disk.write_at(superblock::OFFSET, restored.as_bytes()).map_err(Error::from)?;
    Ok(is_lost)
}

impl<'a> Volume<'a> {
    pub fn open(
        disk: &'a mut dyn Disk,
        trust: Trust,
        now: Timestamp,
        progress: Progress<'a>,
        report: &mut Report,
    ) -> Result<Self> {
        let is_state_lost = restore_superblock(disk, trust, progress, report)?;
        let mut volume = Self::on(disk, now, progress)?;
        let superblock = volume.reader.superblock()?;
        if resize_marks::borrowed_log(&superblock).is_some() {
            return Err(obstacle("a resize was cut short; the same command finishes it"));
        }
        if redo_marks::is_marked(&superblock) {
            return Err(obstacle("a change was cut short, and only its redo file can finish it"));
        }
        let needs_recovery = volume.reader.layout.has(Features::NEEDS_RECOVERY);
        let was_closed =
            !is_state_lost && !needs_recovery && superblock.state.get() & STATE_CLEAN != 0;
        // The way to the journal leads through a descriptor, and the replay changes them.
        let mut restored = volume.restore_descriptors(trust, report)?;
        volume.was_closed = was_closed;
        if volume.recover_journal(needs_recovery || is_state_lost, report)? {
            volume = Self::on(volume.reader.cache.disk, now, progress)?;
            restored.extend(volume.restore_descriptors(trust, report)?);
        }
        if trust == Trust::Backup && report.mendable.is_empty() {
            return Err(obstacle("the backups say nothing new"));
        }
        for &number in &restored {
            volume.find_unused_inodes(number)?;
        }
        volume.has_stale_groups = !restored.is_empty();
        volume.is_state_lost = is_state_lost;
        Ok(volume)
    }

    fn on(disk: &'a mut dyn Disk, now: Timestamp, progress: Progress<'a>) -> Result<Self> {
        let superblock = read_superblock(disk)?;
        let layout = Layout::new(&superblock).map_err(Finding::UnusableSuperblock)?;
        let needs_bytes = layout.blocks.saturating_mul(layout.block_bytes as u64);
        if disk.size() < needs_bytes {
            return Err(Finding::Truncated(Error::truncated(disk.size(), needs_bytes)).into());
        }
        let journal =
            layout.has(Features::HAS_JOURNAL).then(|| Ino(superblock.journal_inode.get()));
        Ok(Self {
            reader: Reader::new(Blocks::new(disk, &layout, progress), layout, Vec::new()),
            now,
            journal,
            was_closed: false,
            is_state_lost: false,
            new_journal: None,
            has_stale_groups: false,
            stale_links: BTreeSet::new(),
            unknown_parents: BTreeSet::new(),
        })
    }

    /// The first copy that is valid, unless `primary` has the same places as any of them.
    fn backup_of(&mut self, number: u32, primary: Option<Group>) -> Option<Group> {
        let Reader { layout, cache, .. } = &mut self.reader;
        let (_, offset) = layout.descriptor_place(number);
        let copies = descriptor_copies(layout, number).into_iter().filter_map(|block| {
            let slot = &cache.read(block).ok()?[offset..][..layout.descriptor_bytes];
            check_places(layout, number, slot).ok()
        });
        let copies: Vec<Group> = copies.collect();
        let votes = |one: &Group| {
            copies.iter().filter(|it| tables(layout, it) == tables(layout, one)).count()
        };
        let best = copies.iter().rev().copied().max_by_key(votes)?;
        primary.is_none_or(|it| votes(&it) == 0).then_some(best)
    }

    /// Returns the groups whose descriptors now have only their places, and claim to be full.
    fn restore_descriptors(&mut self, trust: Trust, report: &mut Report) -> Result<BTreeSet<u32>> {
        let (layout, mut restored) = (self.reader.layout.clone(), BTreeSet::new());
        for number in 0..layout.groups {
            let slot = self.descriptor(number)?;
            let own = Group::decode(&slot, layout.protection);
            let (finding, places) = match check_descriptor(&layout, number, &slot) {
                Ok(()) if trust == Trust::Primary => continue,
                Ok(()) => {
                    let Some(backup) = self.backup_of(number, Some(own)) else { continue };
                    (Finding::Descriptor(number, DescriptorDamage::DiffersFromBackup), backup)
                }
                Err(ReadError::Damaged(finding)) => {
                    let is_placed = check_places(&layout, number, &slot).is_ok();
                    let keeps_own = is_placed && trust == Trust::Primary;
                    let backup = if keeps_own { None } else { self.backup_of(number, None) };
                    // A volume of one group has no backup. The check shows whether these are right.
                    (*finding, backup.unwrap_or(own))
                }
                Err(failure) => return Err(failure),
            };
            let Group { block_bitmap, inode_bitmap, inode_table, .. } = places;
            let group = Group { block_bitmap, inode_bitmap, inode_table, ..Group::default() };
            let mut slot = vec![0; slot.len()];
            group.encode(&mut slot, number, layout.protection);
            if check_places(&layout, number, &slot).is_err() {
                return Err(finding.into());
            }
            let (block, offset) = layout.descriptor_place(number);
            self.edit_block(block, |bytes| bytes[offset..][..slot.len()].copy_from_slice(&slot))?;
            report.note(finding, true);
            restored.insert(number);
        }
        Ok(restored)
    }
}
