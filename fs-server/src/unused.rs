//! The parts of a volume at rest that a copy can do without, whatever its format.

use std::ops::Range;

use keelfs_base::{Error, Result};
pub use keelfs_ext4::unused::Unused;
use keelfs_fat::Read;

use crate::identify::{IDENTIFY_BYTES, Identity, identify};

/// Visits each unused range of a clean ext or FAT volume, the free ones in order. It checks the whole
/// volume first. False means that it is of another format. After an error, which may only say
/// that it is not clean, nothing that was visited counts.
pub fn find_unused(
    read: Read<'_>,
    volume_bytes: u64,
    heartbeat: &dyn Fn(),
    visit: &mut dyn FnMut(Unused, Range<u64>),
) -> Result<bool> {
    let read = &mut |offset: u64, into: &mut [u8]| match offset.saturating_add(into.len() as u64) {
        end if end > volume_bytes => Err(Error::truncated(volume_bytes, end)),
        _ => read(offset, into),
    };
    let mut head = vec![0; volume_bytes.min(IDENTIFY_BYTES as u64) as usize];
    read(0, &mut head)?;
    match identify(&head) {
        Identity::Ext => keelfs_ext4::unused::find(read, volume_bytes, heartbeat, visit)?,
        Identity::Fat => {
            keelfs_fat::unused::find(read, volume_bytes, &mut |free| visit(Unused::Free, free))?;
        }
        Identity::Xv6 | Identity::Foreign(_) | Identity::Unknown => return Ok(false),
    }
    Ok(true)
}
