//! The blocks of the orphan file, each a list of inode numbers with zeros between them.

use keelfs_base::{BlockNo, Ino};

use super::{Seed, get_u32, put_u32};

const MAGIC: u32 = 0x0b10_ca04;
/// Each block ends with the magic number and a checksum.
const TAIL_BYTES: usize = 8;
/// Far more than mke2fs makes.
pub const MAX_BLOCKS: u64 = 16 << 10;

fn checksum(bytes: &[u8], block: BlockNo, seed: Seed) -> u32 {
    seed.with(&block.0.to_le_bytes()).with(&bytes[..bytes.len() - TAIL_BYTES]).0
}

pub fn set_checksum(bytes: &mut [u8], block: BlockNo, seed: Option<Seed>) {
    let checksum = seed.map_or(0, |seed| checksum(bytes, block, seed));
    put_u32(bytes, bytes.len() - 4, checksum);
}

pub fn is_valid(bytes: &[u8], block: BlockNo, seed: Option<Seed>) -> bool {
    let tail = bytes.len() - TAIL_BYTES;
    get_u32(bytes, tail) == MAGIC
        && seed.is_none_or(|seed| checksum(bytes, block, seed) == get_u32(bytes, tail + 4))
}

/// The orphans in a block, each after its offset.
pub fn entries(bytes: &[u8]) -> impl Iterator<Item = (usize, Ino)> {
    let offsets = (0..bytes.len() - TAIL_BYTES).step_by(4);
    offsets.map(|offset| (offset, Ino(get_u32(bytes, offset)))).filter(|(_, ino)| ino.0 != 0)
}
