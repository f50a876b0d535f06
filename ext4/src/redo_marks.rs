//! How a volume shows that only a part of a change may have been applied to it.
//!
//! It is marked as not clean and as having errors, so that e2fsck checks it and Linux warns. Its
//! time of writing is one that no writer would set. That tells the mark from real errors, and
//! whoever writes the superblock next wipes it out.

use keelfs_base::{BlockNo, Result};
use keelfs_image::Disk;
use keelfs_image::redo::{Mark, Plan};
use zerocopy::IntoBytes;

use crate::jbd2::find_journal;
use crate::layout::Layout;
use crate::raw::features::Features;
use crate::raw::superblock::{self, STATE_CLEAN, STATE_ERRORS, Superblock};

const SECTOR_BYTES: usize = 512;
/// Early on 1 January 1970.
const MARKED_AT: u32 = 0x6b66;

pub fn is_marked(superblock: &Superblock) -> bool {
    superblock.written_at == MARKED_AT
        && superblock.state.get() & (STATE_CLEAN | STATE_ERRORS) == STATE_ERRORS
}

fn read(disk: &mut dyn Disk, offset: u64, len: usize) -> Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    disk.read_with_retries(offset, &mut bytes)?;
    Ok(bytes)
}

/// The marks for turning the volume on `old`, which may be damaged, into that on `new`.
pub fn plan(old: &mut dyn Disk, new: &mut dyn Disk) -> Result<Plan> {
    let superblock = |disk: &mut dyn Disk| {
        Superblock::parse(&read(disk, superblock::OFFSET, superblock::BYTES)?, 0)
    };
    let (before, after) = (superblock(old)?, superblock(new)?);
    let mut marked = after.clone();
    marked.state = (after.state.get() & !STATE_CLEAN | STATE_ERRORS).into();
    marked.written_at = MARKED_AT.into();
    marked.keep_checksum_of(&after);
    let sector = marked.as_bytes()[..SECTOR_BYTES].to_vec();
    let mut marks = vec![Mark { offset: superblock::OFFSET, sector }];

    // A replay of the old log could bring back a clean superblock, so the log is emptied next.
    if before.features().contains(Features::NEEDS_RECOVERY) {
        let layout = Layout::new(&after)?;
        let offset = |block: BlockNo| block.0.saturating_mul(layout.block_bytes as u64);
        let read_block = &mut |block| read(new, offset(block), layout.block_bytes);
        if let Some(first) = find_journal(&after, &layout, read_block)?.first() {
            let offset = offset(first.start);
            marks.push(Mark { offset, sector: read(new, offset, SECTOR_BYTES)? });
        }
    }
    Ok(Plan { marks, ..Plan::default() })
}
