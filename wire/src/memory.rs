//! The memory that the supervisor keeps alive across the deaths of servers. Losing it is what
//! a power cut is.

use std::io;

use serde::{Deserialize, Serialize};

use crate::{Region, Ring, block, disk};

/// Room for the cache's own records and for block-server's staging buffers.
const CACHE_OVERHEAD_BYTES: usize = 4 << 20;
/// Address space for open files, locks, named pipes, the change log, and FAT's inode numbers.
const SESSION_BYTES: usize = 112 << 20;

/// Sizes that every incarnation of every server must agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limits {
    pub cache_bytes: usize,
}

impl Limits {
    pub const DEFAULT_CACHE_BYTES: usize = 128 << 20;
    /// Enough for the largest single operation on 4 KiB blocks, three times over.
    pub const MIN_CACHE_BYTES: usize = 1 << 20;
    pub const MAX_CACHE_BYTES: usize = 64 << 30;
}

#[derive(Clone)]
pub struct Memory {
    /// Frames and their records. All three servers map it.
    pub cache: Region,
    /// From block-server to disk-driver.
    pub disk_ring: Ring,
    /// From fs-server to block-server.
    pub block_ring: Ring,
    /// What fs-server knows about its clients. No other server maps it.
    pub sessions: Region,
}

impl Memory {
    pub fn create(limits: Limits) -> io::Result<Self> {
        Ok(Self {
            cache: Region::create_in_pieces(
                "keelfs-cache",
                CACHE_OVERHEAD_BYTES + limits.cache_bytes,
            )?,
            disk_ring: Ring::create("keelfs-disk-ring", disk::RING)?,
            block_ring: Ring::create("keelfs-block-ring", block::RING)?,
            sessions: Region::create_in_pieces("keelfs-sessions", SESSION_BYTES)?,
        })
    }

    /// The part of a cache region that comes before the frames.
    pub const fn cache_overhead_bytes() -> usize {
        CACHE_OVERHEAD_BYTES
    }
}
