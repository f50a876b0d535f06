//! Finding the zeros in a host's file, without reading its holes.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use keelfs_base::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::unistd::{Whence, lseek};

/// The usual grain of a VMDK, and a multiple of any host's block.
const PIECE_BYTES: u64 = 64 << 10;

/// Each piece of `range` that the host stores, and whether it holds only zeros.
fn stored_pieces(
    file: &File,
    mut range: Range<u64>,
) -> impl Iterator<Item = io::Result<(Range<u64>, bool)>> {
    let (mut buffer, zeros) = (vec![0; PIECE_BYTES as usize], vec![0; PIECE_BYTES as usize]);
    std::iter::from_fn(move || {
        let start = match lseek(file, range.start as i64, Whence::SeekData) {
            Err(Errno::ENXIO) => return None,
            found => found.map_or(range.start, |start| start as u64),
        };
        range.start = (start + 1).next_multiple_of(PIECE_BYTES).min(range.end);
        let bytes = &mut buffer[..range.start.checked_sub(start).filter(|len| *len > 0)? as usize];
        let read = file.read_exact_at(bytes, start);
        Some(read.map(|()| (start..range.start, *bytes == zeros[..bytes.len()])))
    })
}

/// Turns stored zeros into holes. Nothing else may write to the file meanwhile.
pub(crate) fn dig(file: &File) -> io::Result<()> {
    let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    for piece in stored_pieces(file, 0..file.metadata()?.len()) {
        if let (zeros, true) = piece? {
            fallocate(file, punch, zeros.start as i64, (zeros.end - zeros.start) as i64)?;
        }
    }
    Ok(())
}
