//! What a replay would write, for a reader that has no block-server and changes nothing.

use std::collections::BTreeMap;

use keelfs_base::{BlockNo, Error, Result, Run};

use super::area::Area;
use super::records::Tag;
use super::scan::{LogDisk, scan};
use super::superblock::{SUPERBLOCK_BYTES, Superblock};

/// By its home, the newest copy of each logged block and where that lies.
pub type LoggedCopies = BTreeMap<BlockNo, (Tag, BlockNo)>;

/// Reads the log in `runs`. After an error, `copies` has the transactions before it.
pub fn read_logged(
    runs: &[Run],
    block_bytes: usize,
    disk: &mut dyn LogDisk,
    copies: &mut LoggedCopies,
) -> Result<()> {
    let Some(first) = runs.first() else { return Ok(()) };
    if runs.iter().any(|run| run.end().0.saturating_mul(block_bytes as u64) > i64::MAX as u64) {
        return Err(Error::corrupt("the journal lies outside the volume"));
    }
    let area = Area::new(runs, block_bytes);
    let head = disk.read_now(area.offset(first.start), SUPERBLOCK_BYTES)?;
    let superblock = Superblock::parse(head, block_bytes, area.blocks())?;
    if superblock.start() != 0 {
        scan(&area, &superblock, disk, &mut |transaction| {
            copies.extend(transaction.copies.into_iter().map(|it| (it.0.home, it)));
            transaction.revoked.iter().for_each(|home| _ = copies.remove(home));
        })?;
    }
    Ok(())
}
