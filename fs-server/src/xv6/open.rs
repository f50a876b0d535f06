//! Opening a volume. The superblock never changes, so it can be trusted before the replay.

use keelfs_base::le::get_u32;
use keelfs_base::{Error, Result};
use keelfs_block_server::{Cache, Link};
use keelfs_wire::block::{Geometry, LogFormat};
use keelfs_xv6::layout::{Layout, Xv6Variant};

use super::Xv6;
use crate::Options;
use crate::opening::{Opening, check_length};
use crate::volume::VolumeState;

/// The largest step is a rename, of at most eleven blocks with the start of its victim's deletion.
/// The rest is margin, and room for `prepare_to_commit`.
const LOG_MIN_BLOCKS: u64 = 15;

pub fn decode_layout(head: &[u8]) -> Result<Layout> {
    let variant = Xv6Variant::detect(head);
    Ok(Layout::decode(variant.ok_or_else(|| Error::corrupt("there is no xv6 superblock"))?, head))
}

impl Xv6 {
    /// `head` is the start of the disk.
    pub(crate) fn examine(
        link: &mut Link,
        head: Vec<u8>,
        disk_bytes: u64,
        options: Options,
    ) -> Result<Opening<Vec<u8>>> {
        let layout = decode_layout(&head)?;
        let block_bytes = layout.block_bytes() as u64;
        // The boot block and the superblock, without which the size may be missing too.
        let needs_bytes = layout.blocks.max(2) * block_bytes;
        // Without its tables there is nothing to read.
        if disk_bytes < needs_bytes.min(layout.data().start.0.max(2) * block_bytes) {
            return Err(Error::truncated(disk_bytes, needs_bytes));
        }
        check_length(disk_bytes, needs_bytes, options)?;
        layout.validate()?;
        let header = link.read_raw(layout.log.start.0 * block_bytes, layout.block_bytes())?;
        check_log_header(&layout, &header)?;

        let geometry = Geometry {
            block_bytes: layout.block_bytes(),
            blocks: layout.blocks,
            log: if options.building { LogFormat::None } else { LogFormat::Xv6(layout.log) },
            read_only: options.read_only || read_only_reason(&layout).is_some(),
            reproducible: options.epoch.is_some(),
            replay_override: None,
            is_log_borrowed: false,
        };
        Ok(Opening { disk_bytes, geometry, format: head, warnings: Vec::new() })
    }

    pub fn open(cache: Cache, head: &[u8], geometry: &Geometry) -> Result<Self> {
        let layout = decode_layout(head)?;
        Ok(Self {
            cache,
            layout,
            is_reproducible: geometry.reproducible,
            state: VolumeState::default(),
        })
    }
}

pub fn read_only_reason(layout: &Layout) -> Option<&'static str> {
    (layout.log_capacity() < LOG_MIN_BLOCKS).then_some("its log is too small to hold a rename")
}

/// The header has no checksum, and a replay would write wherever it points. block-server judges
/// the count.
fn check_log_header(layout: &Layout, header: &[u8]) -> Result<()> {
    let count = u64::from(get_u32(header, 0));
    let mut homes = (1..=count as usize).map(|index| u64::from(get_u32(header, 4 * index)));
    let is_wild = |home: &u64| !(layout.inode_table.0..layout.blocks).contains(home);
    match (count <= layout.log_capacity()).then(|| homes.find(is_wild)).flatten() {
        Some(home) => Err(Error::corrupt(format_args!(
            "the log holds block {home}, which is not an inode, bitmap or data block"
        ))),
        None => Ok(()),
    }
}
