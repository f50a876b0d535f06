//! What fs-server asks of block-server. Every request can be run twice without harm.
//!
//! A read passes every other request. The others run, and are answered, in order.
//!
//! Lists too long for a slot are encoded in the ring's payload area. The reply is a `u64`,
//! whose meaning each request gives.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Shape, Span};
use keelfs_base::{BlockNo, Run};

pub const RING: Shape = Shape { slots: 256, request_bytes: 7 << 10, payload_bytes: 4 << 20 };

/// The most frames in one read or write.
pub const MAX_FRAMES: usize = 256;
/// The most runs in one discard.
pub const MAX_RUNS: usize = 256;

/// The index of a block-sized buffer in the cache region.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FrameNo(pub u32);

/// What block-server must know about a volume.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    pub block_bytes: usize,
    pub blocks: u64,
    pub log: LogFormat,
    /// The log lies in free blocks, and is given up once it has been replayed.
    pub is_log_borrowed: bool,
    /// Never write: replay the log in memory.
    pub read_only: bool,
    /// Leave no byte that depends on timing: zero freed blocks, and the log when it closes.
    pub reproducible: bool,
    /// What the first replay writes in place of the log's copy of a block.
    pub replay_override: Option<(BlockNo, Vec<u8>)>,
}

/// What a log holds, before anything has been replayed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogSurvey {
    /// The newest committed copy of the block that was asked for.
    pub block: Option<Vec<u8>>,
    /// The error with which its last user gave the log up, or zero.
    pub errno: i32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LogFormat {
    /// Transactions are written in place.
    None,
    Jbd2 {
        /// Where the journal's blocks lie, in order.
        runs: Vec<Run>,
        /// Whether new transactions need checksums.
        checksums: bool,
        /// Whether new transactions need 64-bit block numbers.
        wide: bool,
        /// Whether the file system says that the journal may hold transactions.
        needs_recovery: bool,
    },
    /// A header block, then the logged blocks.
    Xv6(Run),
    /// No log. Transactions hold no file data, and are written in place in a safe order.
    OrderedFat { boot_sector: Vec<u8> },
}

/// The steps published since the last commit, folded together.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transaction {
    /// The sequence number of the last step in it.
    pub sequence: u64,
    /// The newest version of each changed block, in block order.
    pub blocks: Vec<(BlockNo, FrameNo)>,
    pub freed: Vec<Run>,
    /// Bypass the log, which must be empty. For marking a volume clean or in use.
    pub in_place: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// Replies with the disk's size in bytes.
    Size,
    /// Reads bytes as they are on the disk, whatever the log holds, into the payload area.
    ReadRaw { offset: u64, into: Span },
    /// Reads the log of the encoded [`Geometry`] and changes nothing. Encodes a [`LogSurvey`],
    /// and replies with its length.
    Survey { geometry: Span, block: BlockNo, into: Span },
    /// Recovers the log of the encoded [`Geometry`], unless the volume is open already.
    /// Replies with the most blocks that a transaction may hold.
    Open { geometry: Span },
    /// Fills frames with the committed contents of consecutive blocks.
    Read { start: BlockNo, frames: Vec<FrameNo> },
    /// Writes new file data home, ahead of the transaction that points to it.
    Write { blocks: Vec<(BlockNo, FrameNo)> },
    /// Zeroes blocks that nothing durable reads, and gives their space back to the host.
    Discard { runs: Vec<Run> },
    /// Makes all earlier writes and the encoded [`Transaction`] durable.
    Commit { transaction: Span },
    /// Writes all logged blocks home and empties the log.
    Checkpoint,
    /// Encodes a [`JournalListing`], and replies with its length.
    ListJournal { into: Span },
    /// A checkpoint that also zeroes the log, and makes all earlier discards durable.
    EraseLog,
    /// Like `Discard`, for zeros that will be read: they stay mapped in the host's file.
    Zero { runs: Vec<Run> },
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Size => write!(f, "size"),
            Self::ReadRaw { offset, into } => write!(f, "read {} raw bytes at {offset}", into.len),
            Self::Survey { .. } => write!(f, "survey the log"),
            Self::Discard { runs } => write!(f, "discard {} runs of blocks", runs.len()),
            Self::Zero { runs } => write!(f, "zero {} runs of blocks", runs.len()),
            Self::Open { .. } => write!(f, "open the volume"),
            Self::Read { start, frames } => write!(f, "read {} blocks at {start}", frames.len()),
            Self::Write { blocks } => write!(f, "write {} data blocks", blocks.len()),
            Self::Commit { .. } => write!(f, "commit"),
            Self::EraseLog => write!(f, "erase the log"),
            Self::Checkpoint => write!(f, "checkpoint"),
            Self::ListJournal { .. } => write!(f, "list the journal"),
        }
    }
}

/// The transactions that are committed but not yet written home.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalListing {
    /// Zero if the volume has no journal.
    pub capacity_blocks: u64,
    pub used_blocks: u64,
    /// Oldest first.
    pub transactions: Vec<LoggedTransaction>,
    /// Older transactions that there was no room to list.
    pub omitted: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LoggedTransaction {
    pub sequence: u32,
    /// Where it starts, in blocks from the start of the journal.
    pub position: u32,
    pub blocks: Vec<BlockNo>,
    pub revoked: Vec<BlockNo>,
}
