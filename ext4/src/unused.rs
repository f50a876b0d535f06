//! The parts of a clean volume that a copy can do without.
//!
//! The bitmaps are believed only after a whole check, since a wrong one would cost a file.

use std::ops::Range;

use keelfs_base::{BlockNo, Error, Result, Run};

use crate::check::check;
use crate::finding::Bitmap;
use crate::jbd2::{JournalHeader, find_journal};
use crate::layout::Layout;
use crate::raw::features::Features;
use crate::raw::group::{BLOCKS_UNINITIALISED, TABLE_ZEROED};
use crate::raw::superblock::{self, STATE_CLEAN, STATE_ERRORS, Superblock};
use crate::raw::{bitmap, resize_marks};
use crate::reader::{BlockReader, OrphanRecords, Reader};

/// It holds the largest block.
const WINDOW_BYTES: u64 = 64 << 10;
const WINDOWS: u64 = 64;

/// Fills a buffer from an offset in the volume.
type Read<'a> = &'a mut dyn FnMut(u64, &mut [u8]) -> Result<()>;

/// Why nothing reads a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unused {
    Free,
    /// The end of an inode table that was never used, and may hold anything.
    StaleTable,
    /// The same, but its group says that it holds zeros. A repair relies on that.
    ZeroedTable,
}

/// Visits each unused range of bytes, the free ones in order. It fails if the volume is not clean,
/// has a flaw, or does not fit `volume_bytes`.
pub fn find(
    read: Read<'_>,
    volume_bytes: u64,
    heartbeat: &dyn Fn(),
    visit: &mut dyn FnMut(Unused, Range<u64>),
) -> Result<()> {
    let mut reader = open_sound(read, volume_bytes, heartbeat)?;
    let (layout, block_bytes) = (reader.layout.clone(), reader.block_bytes());
    let mut visit = |why, blocks: Range<u64>| {
        if !blocks.is_empty() {
            visit(why, blocks.start * block_bytes..blocks.end * block_bytes);
        }
    };
    for number in 0..layout.groups {
        heartbeat();
        let (group, area) = (reader.group(number)?, layout.group_run(number));
        let bits = match group.flags & BLOCKS_UNINITIALISED {
            0 => reader.bitmap(number, &group, Bitmap::Blocks)?.to_vec(),
            _ => reader.implied_block_bitmap(number)?,
        };
        let block = |bit: usize| area.start.0 + bit as u64 * layout.blocks_per_cluster;
        for run in bitmap::runs(&bits, 0..(area.len / layout.blocks_per_cluster) as usize, false) {
            visit(Unused::Free, block(run.start)..block(run.end));
        }
        let used_bytes = u64::from(layout.ever_used_inodes(&group)) * layout.inode_bytes as u64;
        let table = Run::new(group.inode_table, layout.inode_table_blocks());
        let is_zeroed = group.flags & TABLE_ZEROED != 0;
        let why = if is_zeroed { Unused::ZeroedTable } else { Unused::StaleTable };
        visit(why, table.start.0 + used_bytes.div_ceil(block_bytes)..table.end().0);
    }
    Ok(())
}

fn open_sound<'a>(
    read: Read<'a>,
    volume_bytes: u64,
    heartbeat: &dyn Fn(),
) -> Result<Reader<Windows<'a>>> {
    let mut head = [0; superblock::BYTES];
    read(superblock::OFFSET, &mut head)?;
    let superblock = Superblock::parse(&head, 0)?;
    let layout = Layout::new(&superblock)?;
    let block_bytes = layout.block_bytes as u64;
    let bytes = layout.blocks.saturating_mul(block_bytes);
    if bytes > volume_bytes {
        return Err(Error::truncated(volume_bytes, bytes));
    }
    let unclean = || Error::invalid("it was not closed cleanly");
    if superblock.state.get() & (STATE_CLEAN | STATE_ERRORS) != STATE_CLEAN
        || layout.features.intersects(Features::NEEDS_RECOVERY | Features::ORPHAN_PRESENT)
        || superblock.last_orphan != 0
        || resize_marks::borrowed_log(&superblock).is_some()
    {
        return Err(unclean());
    }
    let slots = vec![(None, Vec::new()); WINDOWS as usize];
    let mut cache = Windows { read, bytes, block_bytes, slots };
    let journal = find_journal(&superblock, &layout, &mut |it| cache.read(it).map(Vec::from))?;
    if let Some(first) = journal.first() {
        let blocks = journal.iter().map(|run| run.len).sum();
        let header = JournalHeader::parse(cache.read(first.start)?, blocks)?;
        if header.has_error() || !header.is_empty() {
            return Err(unclean());
        }
    }
    let (mut reader, mut flaw) = (Reader::new(cache, layout, journal), None);
    check(&mut reader, OrphanRecords::None, heartbeat, &mut |it| _ = flaw.get_or_insert(it))?;
    flaw.map_or(Ok(reader), |flaw| Err(Error::corrupt(flaw)))
}

/// A direct-mapped cache of pieces of the volume, each with its number.
struct Windows<'a> {
    read: Read<'a>,
    bytes: u64,
    block_bytes: u64,
    slots: Vec<(Option<u64>, Vec<u8>)>,
}

impl BlockReader for Windows<'_> {
    fn read(&mut self, block: BlockNo) -> Result<&[u8]> {
        let offset = block.0.saturating_mul(self.block_bytes);
        if offset >= self.bytes {
            return Err(Error::corrupt(format_args!("block {block} is past the volume")));
        }
        let number = offset / WINDOW_BYTES;
        let (held, bytes) = &mut self.slots[(number % WINDOWS) as usize];
        if *held != Some(number) {
            let start = number * WINDOW_BYTES;
            *held = None;
            bytes.resize(WINDOW_BYTES.min(self.bytes - start) as usize, 0);
            (self.read)(start, bytes)?;
            *held = Some(number);
        }
        Ok(&bytes[(offset % WINDOW_BYTES) as usize..][..self.block_bytes as usize])
    }
}
