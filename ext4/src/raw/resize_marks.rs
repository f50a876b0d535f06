//! What an unfinished resize leaves in the superblock, in fields that are otherwise unused and
//! that lie in its first sector.
//!
//! Each mark has a tag over the times that Linux and e2fsck change. Once either has worked on the
//! volume, the mark means nothing.

use keelfs_base::{BlockNo, Run};
use zerocopy::IntoBytes;

use super::features::Features;
use super::superblock::{STATE_CLEAN, Superblock};
use super::{get_u32, put_u32};
use crate::checksum::crc32c;

/// The identifier and the reserve of a snapshot, of which there is none.
const GROWTH_TAG: usize = 4;
const GROWTH_BYTES: std::ops::Range<usize> = 8..16;
/// A run is the two halves of its start, and its length.
const WORDS_PER_RUN: usize = 3;

fn tag(purpose: &[u8], fields: &[&[u8]]) -> u32 {
    fields.iter().fold(crc32c(!0, purpose), |sum, field| crc32c(sum, field)) | 1
}

fn growth_tag(sb: &Superblock) -> u32 {
    tag(b"keelfs growth", &[sb.mounted_at.as_bytes(), &sb.snapshots[GROWTH_BYTES]])
}

/// Says that the volume has grown, and that its backups and its journal have not followed yet.
/// `increment_bytes` is what the user asked to add, or zero.
pub fn set_growth(sb: &mut Superblock, increment_bytes: u64) {
    sb.snapshots[GROWTH_BYTES].copy_from_slice(&increment_bytes.to_le_bytes());
    let tag = growth_tag(sb);
    put_u32(&mut sb.snapshots, GROWTH_TAG, tag);
}

pub fn growth(sb: &Superblock) -> Option<u64> {
    let increment = sb.snapshots[GROWTH_BYTES].first_chunk().copied().map(u64::from_le_bytes);
    increment.filter(|_| get_u32(&sb.snapshots, GROWTH_TAG) == growth_tag(sb))
}

pub fn clear_growth(sb: &mut Superblock) {
    sb.snapshots[GROWTH_TAG..GROWTH_BYTES.end].fill(0);
}

fn log_tag(sb: &Superblock) -> u32 {
    let times = [sb.mounted_at, sb.written_at, sb.checked_at];
    let runs = sb.journal_backup[1..].as_bytes();
    tag(b"keelfs log", &[times.as_bytes(), sb.mounts.as_bytes(), runs])
}

/// Says that a volume without a journal has a log in these free blocks, in the place where a
/// journal's map is backed up. `None` if there are too many runs.
pub fn set_borrowed_log(sb: &mut Superblock, runs: &[Run]) -> Option<()> {
    sb.journal_backup = Default::default();
    let words = sb.journal_backup[1..].get_mut(..runs.len() * WORDS_PER_RUN)?;
    for (words, run) in words.chunks_mut(WORDS_PER_RUN).zip(runs) {
        let BlockNo(start) = run.start;
        words.copy_from_slice(&[start, start >> 32, run.len].map(|word| (word as u32).into()));
    }
    sb.journal_backup[0] = log_tag(sb).into();
    Some(())
}

pub fn borrowed_log(sb: &Superblock) -> Option<Vec<Run>> {
    let is_valid = !sb.features().contains(Features::HAS_JOURNAL)
        && sb.state.get() & STATE_CLEAN == 0
        && sb.journal_backup[0] == log_tag(sb);
    let (runs, _) = sb.journal_backup[1..].as_chunks::<WORDS_PER_RUN>();
    let runs = runs.iter().map(|words| words.map(|word| u64::from(word.get())));
    let runs = runs.map(|[low, high, len]| Run::new(BlockNo(high << 32 | low), len));
    is_valid.then(|| runs.take_while(|run| run.len > 0).collect())
}

/// The volume was clean before it borrowed a log, and is so again once that has been replayed.
pub fn return_borrowed_log(sb: &mut Superblock) {
    if borrowed_log(sb).is_some() {
        sb.journal_backup = Default::default();
        sb.state |= STATE_CLEAN;
    }
}
