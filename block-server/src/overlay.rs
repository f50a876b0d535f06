//! The newest logged copy of each block, and the transactions that they came from.

use std::collections::{BTreeMap, VecDeque};

use keelfs_base::BlockNo;
use keelfs_ext4::jbd2::records::MAGIC;
use keelfs_wire::block::LoggedTransaction;
use serde::{Deserialize, Serialize};

/// How many block numbers are remembered for listing the log.
const HISTORY_MAX_NUMBERS: usize = 64 << 10;

/// Where the log holds a block.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LoggedCopy {
    pub at: BlockNo,
    /// Its first bytes were replaced, because they looked like one of the log's own records.
    pub escaped: bool,
}

/// Restores the first bytes of an escaped copy.
pub fn unescape(block: &mut [u8]) {
    block[..MAGIC.len()].copy_from_slice(&MAGIC);
}

/// A transaction in the log.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Committed {
    pub sequence: u32,
    pub position: u32,
    pub copies: Vec<(BlockNo, LoggedCopy)>,
    /// Blocks whose copies, in this transaction or an earlier one, must not be replayed.
    pub revoked: Vec<BlockNo>,
}

#[derive(Default)]
pub struct Overlay {
    pub copies: BTreeMap<BlockNo, LoggedCopy>,
    pub transactions: u64,
    history: VecDeque<LoggedTransaction>,
    history_numbers: usize,
}

fn numbers_in(transaction: &LoggedTransaction) -> usize {
    4 + transaction.blocks.len() + transaction.revoked.len()
}

impl Overlay {
    pub fn add(&mut self, Committed { sequence, position, copies, revoked }: Committed) {
        self.copies.extend(copies.iter().copied());
        for block in &revoked {
            self.copies.remove(block);
        }
        self.transactions += 1;
        let blocks = copies.into_iter().map(|(home, _)| home).collect();
        let listed = LoggedTransaction { sequence, position, blocks, revoked };
        self.history_numbers += numbers_in(&listed);
        self.history.push_back(listed);
        while self.history_numbers > HISTORY_MAX_NUMBERS {
            self.history_numbers -= self.history.pop_front().as_ref().map_or(0, numbers_in);
        }
    }

    /// The newest transactions whose encoding fits in `room_bytes`, oldest first.
    pub fn newest(&self, room_bytes: usize) -> Vec<LoggedTransaction> {
        const NUMBER_MAX_BYTES: usize = 10;
        let mut room = (room_bytes / NUMBER_MAX_BYTES).saturating_sub(4);
        let fits = |listed: &&LoggedTransaction| {
            room.checked_sub(numbers_in(listed)).map(|rest| room = rest).is_some()
        };
        let mut transactions: Vec<_> =
            self.history.iter().rev().take_while(fits).cloned().collect();
        transactions.reverse();
        transactions
    }
}
