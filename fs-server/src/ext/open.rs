//! Opening a volume: find the journal on the raw disk, and see what its replay will make of the
//! superblock.

use keelfs_base::{BlockNo, Errno, Error, Printable, Result, Run};
use keelfs_block_server::{Cache, Link};
use keelfs_ext4::jbd2::find_journal;
use keelfs_ext4::layout::Layout;
use keelfs_ext4::raw::features::Features;
use keelfs_ext4::raw::resize_marks;
use keelfs_ext4::raw::superblock::{self, STATE_CLEAN, STATE_ERRORS, Superblock};
use keelfs_ext4::reader::Reader;
use keelfs_ext4::redo_marks;
use keelfs_wire::block::{Geometry, LogFormat};
use serde::{Deserialize, Serialize};
use zerocopy::IntoBytes;

use super::Ext;
use super::orphans::Orphans;
use crate::Options;
use crate::opening::{Opening, RESCUE_ADVICE, advise_rescue, check_length, half_changed};
use crate::volume::{Step, VolumeState};

#[derive(Serialize, Deserialize)]
pub struct ExtOpening {
    /// As the replay leaves it.
    superblock: Vec<u8>,
    journal: Vec<Run>,
    has_journal_error: bool,
    is_truncated: bool,
    journal_damage: Option<Error>,
}

fn checked_layout(superblock: &Superblock, disk_bytes: u64, options: Options) -> Result<Layout> {
    let layout = Layout::new(superblock)?;
    let needs_bytes = layout.blocks.saturating_mul(layout.block_bytes as u64);
    check_length(disk_bytes, needs_bytes, options).map(|()| layout)
}

/// Linux writes its errors straight home, past a journal that it has given up. A replay of an
/// older copy must not erase them, nor the mark that the replay itself is still needed.
pub fn carry_marks(home: &Superblock, logged: &mut Superblock) {
    logged.state = (logged.state.get() | home.state.get() & STATE_ERRORS).into();
    if home.errors.count >= logged.errors.count {
        (logged.errors, logged.error_details) = (home.errors, home.error_details);
    }
    logged.set_features(logged.features() | home.features() & Features::NEEDS_RECOVERY);
    logged.set_checksum_over(home);
}

fn warnings(superblock: &Superblock, journal_errno: i32) -> Vec<String> {
    let (state, errors) = (superblock.state.get(), superblock.errors);
    let mut warnings = Vec::new();
    if state & STATE_CLEAN == 0 && resize_marks::borrowed_log(superblock).is_none() {
        warnings.push("the image was not closed cleanly, and is marked not clean".to_owned());
    }
    if state & STATE_ERRORS != 0 {
        warnings.push("the image is marked as having errors".to_owned());
    }
    if errors.count != 0 {
        let function = errors.last_function.split(|byte| *byte == 0).next().unwrap_or_default();
        let mut text = format!("errors that Linux has recorded in the image: {}", errors.count);
        if !function.is_empty() {
            text += &format!(", the last in {}:{}", Printable(function), errors.last_line);
        }
        warnings.push(text);
    }
    if journal_errno != 0 {
        let cause = Errno::from_raw(journal_errno.wrapping_abs()).desc();
        warnings
            .push(format!("the journal was aborted after errors (errno {journal_errno}, {cause})"));
    }
    warnings.into_iter().map(|text| text + "; run e2fsck").collect()
}

impl Ext {
    /// `head` is the start of the disk.
    pub(crate) fn examine(
        link: &mut Link,
        head: &[u8],
        disk_bytes: u64,
        options: Options,
    ) -> Result<Opening<ExtOpening>> {
        let home = Superblock::parse(head, superblock::OFFSET as usize)?;
        let before = checked_layout(&home, disk_bytes, options).map_err(advise_rescue)?;
        if redo_marks::is_marked(&home) {
            half_changed("e2fsck", options)?;
        }
        let error = match Self::examine_with(link, &home, &before, disk_bytes, options, true) {
            Err(error) if error.is_damage() || error.errno() == Errno::EOPNOTSUPP => error,
            whole => return whole,
        };
        let is_truncated =
            options.is_cut_off || disk_bytes / (before.block_bytes as u64) < before.blocks;
        let is_cut_off = is_truncated && error.errno() == Errno::EIO;
        let is_needed =
            before.has(Features::NEEDS_RECOVERY) || resize_marks::borrowed_log(&home).is_some();
        if !is_cut_off && (is_needed || !options.read_only) {
            let other = if is_needed { "" } else { "--read-only needs no journal, and " };
            return Err(Error::new(error.errno(), format_args!("{error}; {other}{RESCUE_ADVICE}")));
        }
        let mut opening = Self::examine_with(link, &home, &before, disk_bytes, options, false)?;
        if !is_cut_off {
            opening
                .warnings
                .push(format!("reading without the journal, which needs no replay: {error}"));
            opening.format.journal_damage = Some(error);
        } else if before.has(Features::NEEDS_RECOVERY) {
            let text = "the journal is cut off and cannot be replayed, so the latest changes are \
                        missing or half made";
            opening.warnings.push(text.to_owned());
        }
        Ok(opening)
    }

    fn examine_with(
        link: &mut Link,
        home: &Superblock,
        before: &Layout,
        disk_bytes: u64,
        options: Options,
        uses_journal: bool,
    ) -> Result<Opening<ExtOpening>> {
        let block_bytes = before.block_bytes;
        let read = &mut |block: BlockNo| link.read_raw(block.0 * block_bytes as u64, block_bytes);
        let journal = if uses_journal { find_journal(home, before, read)? } else { Vec::new() };
        let borrowed = resize_marks::borrowed_log(home).filter(|_| uses_journal);
        let is_log_borrowed = borrowed.is_some();
        let needs_recovery = before.has(Features::NEEDS_RECOVERY) || is_log_borrowed;
        let runs = borrowed.unwrap_or_else(|| journal.clone());
        // A borrowed log may lie in the part that it adds to the volume.
        let log_end = runs.iter().map(|run| run.end().0).max().filter(|_| is_log_borrowed);
        let is_journalled = !runs.is_empty() && (needs_recovery || !options.building);
        let log = LogFormat::Jbd2 {
            runs,
            checksums: before.seed.is_some(),
            wide: before.has(Features::WIDE),
            needs_recovery,
        };
        let mut geometry = Geometry {
            block_bytes: before.block_bytes,
            blocks: before.blocks.max(log_end.unwrap_or(0)),
            is_log_borrowed,
            log: if is_journalled { log } else { LogFormat::None },
            read_only: options.read_only || before.read_only_reason().is_some(),
            reproducible: options.epoch.is_some(),
            replay_override: None,
        };

        let (place, offset) = before.superblock_place();
        let survey =
            if is_journalled { link.survey(&geometry, place)? } else { Default::default() };
        geometry.blocks = before.blocks;
        let mut superblock = home.clone();
        if let Some(mut block) = survey.block {
            superblock = Superblock::parse(&block, offset)?;
            // It may be larger: Linux grows a mounted volume through its journal.
            let after = checked_layout(&superblock, disk_bytes, options)?;
            if after.block_bytes != before.block_bytes {
                return Err(Error::corrupt("the journal holds the superblock of another volume"));
            }
            carry_marks(home, &mut superblock);
            block[offset..][..superblock::BYTES].copy_from_slice(superblock.as_bytes());
            geometry.blocks = after.blocks;
            geometry.read_only |= after.read_only_reason().is_some();
            geometry.replay_override = Some((place, block));
        }
        let warnings = match redo_marks::is_marked(&superblock) {
            true => vec![half_changed("e2fsck", options)?],
            false => warnings(&superblock, survey.errno),
        };
        let (superblock, has_journal_error) = (superblock.as_bytes().to_vec(), survey.errno != 0);
        let is_truncated =
            options.is_cut_off || disk_bytes / (before.block_bytes as u64) < geometry.blocks;
        let format = ExtOpening {
            superblock,
            journal,
            has_journal_error,
            is_truncated,
            journal_damage: None,
        };
        Ok(Opening { disk_bytes, geometry, format, warnings })
    }

    pub fn open(
        cache: Cache,
        opening: &ExtOpening,
        geometry: &Geometry,
        options: Options,
    ) -> Result<Self> {
        let superblock = Superblock::parse(&opening.superblock, 0)?;
        let layout = Layout::new(&superblock)?;
        let changed = || "its features change in its journal; run e2fsck".to_owned();
        let is_held_read_only = geometry.read_only && !options.read_only;
        Ok(Self {
            is_journalled: geometry.log != LogFormat::None && !geometry.is_log_borrowed,
            is_reproducible: geometry.reproducible,
            plants_shared_block: options.plants_shared_block,
            has_journal_error: opening.has_journal_error,
            had_errors: opening.has_journal_error || superblock.state.get() & STATE_ERRORS != 0,
            journal_damage: opening.journal_damage.clone(),
            is_read_only: geometry.read_only,
            is_truncated: opening.is_truncated,
            // Like mke2fs, let the files of a new image have every block.
            metadata_reserve: if options.building { 0 } else { layout.metadata_reserve() },
            read_only_reason: layout.read_only_reason().or_else(|| is_held_read_only.then(changed)),
            reader: Reader::new(cache, layout, opening.journal.clone()),
            step: Step::default(),
            is_step_synchronous: false,
            state: VolumeState::default(),
            orphans: Orphans::default(),
        })
    }
}
