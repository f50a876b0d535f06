//! The jbd2 journal of ext3 and ext4: a circular log of transactions. Each is revoke blocks,
//! then descriptors that are each followed by the blocks they list, then a commit record.
//!
//! keelfs reads a log that wraps, and never writes one: each checkpoint starts it again from its
//! first block. With fast commits, Linux and e2fsck do not agree on where it wraps.

mod saved_scan;

use std::sync::atomic::Ordering::SeqCst;

use keelfs_base::{BlockNo, Error, Result, Run, encode};
use keelfs_ext4::jbd2::Area;
use keelfs_ext4::jbd2::records::{Codec, escape};
use keelfs_ext4::jbd2::scan::{self, End, LogDisk, Transaction};
use keelfs_ext4::jbd2::superblock::{Features, SUPERBLOCK_BYTES, Superblock};
use keelfs_wire::block::Geometry;
use keelfs_wire::{Notice, Span};

use super::Log;
use crate::disk::DiskClient;
use crate::layout::FOUND_FEATURES;
use crate::overlay::{Committed, LoggedCopy};
use saved_scan::SavedScan;

/// A larger journal is used only up to here between checkpoints. That bounds the time that a
/// restart spends replaying, and the host space that a sparse image's journal takes.
const LIVE_MAX_BYTES: usize = 64 << 20;
/// A checkpoint is tried when only this part of the log would stay free.
const SPARE_SHARE: u64 = 8;

impl LogDisk for DiskClient {
    fn read_now(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        DiskClient::read_now(self, offset, len)
    }

    fn read_ahead(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        DiskClient::read_ahead(self, offset, len)
    }
}

impl From<Transaction> for Committed {
    fn from(Transaction { sequence, position, copies, revoked }: Transaction) -> Self {
        let copies =
            copies.into_iter().map(|(tag, at)| (tag.home, LoggedCopy { at, escaped: tag.escaped }));
        Self { sequence, position, copies: copies.collect(), revoked }
    }
}

pub struct Journal {
    area: Area,
    block_bytes: usize,
    superblock: Superblock,
    wants_checksums: bool,
    wants_wide: bool,
    /// What a clean close puts back: an older kernel refuses the features that keelfs adds.
    found_features: Features,
    /// Where the next record goes.
    head: u32,
    used_blocks: u64,
    next_sequence: u32,
    /// Part of a transaction with the next number may lie in the log.
    has_remains: bool,
    saved_scan: SavedScan,
}

impl Journal {
    pub fn open(
        disk: &mut DiskClient,
        geometry: &Geometry,
        runs: &[Run],
        wants_checksums: bool,
        wants_wide: bool,
        is_restart: bool,
    ) -> Result<Self> {
        let block_bytes = geometry.block_bytes;
        let inside = |run: &Run| run.len > 0 && run.end().0 <= geometry.blocks;
        let first = runs.first().filter(|_| runs.iter().all(inside));
        let first = first.ok_or_else(|| Error::corrupt("the journal lies outside the volume"))?;
        let area = Area::new(runs, block_bytes);
        let mut encoded = Vec::new();
        encode(geometry, &mut encoded);
        let saved_scan = SavedScan::new(disk.memory.region().clone(), encoded.len());
        let offset = first.start.0 * block_bytes as u64;
        let bytes = match disk.read_now(offset, SUPERBLOCK_BYTES).map(<[u8]>::to_vec) {
            Ok(bytes) => bytes,
            Err(error) => {
                let bytes = saved_scan.superblock().filter(|_| is_restart).ok_or(error)?;
                if !geometry.read_only {
                    // It may never have been written. A failure is on the control page.
                    let _ = disk.write_bytes(offset, &bytes).and_then(|()| disk.flush());
                }
                bytes
            }
        };
        saved_scan.note_superblock(&bytes);
        let superblock =
            Superblock::parse(&bytes, block_bytes, area.blocks().min(geometry.blocks))?;
        let shared = disk.memory.region().word(FOUND_FEATURES);
        let _ = shared.compare_exchange(0, superblock.features().to_word(), SeqCst, SeqCst);
        Ok(Self {
            found_features: Features::from_word(shared.load(SeqCst)),
            has_remains: false,
            saved_scan,
            area,
            block_bytes,
            wants_checksums,
            wants_wide,
            head: superblock.first(),
            used_blocks: 0,
            next_sequence: superblock.sequence().wrapping_add(1),
            superblock,
        })
    }

    /// Finds the committed transactions. At a first start, they must be `expected`.
    pub fn recover(
        &mut self,
        disk: &mut DiskClient,
        expected: bool,
        is_restart: bool,
        found: &mut dyn FnMut(Committed),
    ) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        if !expected && !is_restart {
            return Err(Error::corrupt(
                "the journal is in use, but the file system is not marked as needing recovery; \
                 run e2fsck",
            ));
        }
        let mut saved_scan = self.saved_scan.clone();
        let noted = if is_restart { saved_scan.resume() } else { None };
        let (mut count, mut unnoted) = (0, Vec::new());
        if noted.is_none() {
            saved_scan.begin();
        }
        let mut take = |transaction: Committed| match &noted {
            Some((noted, _)) if count == noted.len() => unnoted.push(transaction),
            Some(_) => {
                count += 1;
                found(transaction);
            }
            None => {
                saved_scan.note_transaction(&transaction);
                found(transaction);
            }
        };
        let scanned = scan::scan(&self.area, &self.superblock, disk, &mut |it| take(it.into()));
        let end = match (scanned, noted) {
            (Ok(end), _) => {
                unnoted.iter().for_each(|transaction| saved_scan.note_transaction(transaction));
                saved_scan.note_end(end);
                unnoted.into_iter().for_each(found);
                end
            }
            (Err(error), Some((noted, end))) if !error.is_corruption() => {
                let text = format!("the journal is replayed from notes in memory: {error}");
                disk.context.host.notice(Notice::Warning(text));
                noted.into_iter().skip(count).for_each(found);
                end
            }
            (Err(error), _) => return Err(error),
        };
        self.saved_scan = saved_scan;
        (self.head, self.used_blocks) = (end.position, end.blocks);
        (self.next_sequence, self.has_remains) = (end.sequence, true);
        Ok(())
    }

    /// What keelfs may fill, which leaves out the place for fast commits.
    fn usable_blocks(&self) -> u64 {
        u64::from(self.superblock.usable_end() - self.superblock.first())
    }

    fn live_max_blocks(&self) -> u64 {
        self.usable_blocks().min((LIVE_MAX_BYTES / self.block_bytes) as u64)
    }

    /// Takes the block at the head.
    fn advance(&mut self) -> BlockNo {
        let block = self.area.locate(self.head).start;
        self.head = self.superblock.after(self.head);
        self.used_blocks += 1;
        block
    }

    fn append(&mut self, disk: &mut DiskClient, record: &[u8]) -> Result<()> {
        let block = self.advance();
        disk.write_bytes(self.area.offset(block), record)
    }

    fn write_superblock(&mut self, disk: &mut DiskClient, start: u32) -> Result<()> {
        let offset = self.area.offset(self.area.locate(0).start);
        let bytes = self.superblock.set_tail(start, self.next_sequence);
        self.saved_scan.note_superblock(bytes);
        disk.write_bytes(offset, bytes)
    }

    fn note_end(&mut self) {
        let Self { next_sequence: sequence, head: position, used_blocks: blocks, .. } = *self;
        self.saved_scan.note_end(End { sequence, position, blocks });
    }

    /// There are none to replay. e2fsck gives up on a whole log if it finds a stale one.
    fn drop_fast_commits(&mut self, disk: &mut DiskClient) -> Result<()> {
        if let Some(position) = self.superblock.fast_commit_area() {
            disk.write_bytes(
                self.area.offset(self.area.locate(position).start),
                &vec![0; self.block_bytes],
            )?;
        }
        self.superblock.forbid_fast_commits();
        Ok(())
    }

    /// Writes one descriptor and the blocks that it lists.
    fn write_described(
        &mut self,
        disk: &mut DiskClient,
        blocks: &[(BlockNo, Span)],
        body: &mut Committed,
    ) -> Result<()> {
        let codec = self.superblock.codec();
        let tag = |&(home, contents): &(BlockNo, Span)| {
            codec.tag(body.sequence, home, disk.memory.bytes(contents))
        };
        let tags: Vec<_> = blocks.iter().map(tag).collect();
        self.append(disk, &codec.encode_descriptor(body.sequence, &tags))?;
        for (tag, &(home, contents)) in tags.iter().zip(blocks) {
            let at = self.advance();
            match escape(disk.memory.bytes(contents)) {
                Some(escaped) => disk.write_bytes(self.area.offset(at), &escaped)?,
                None => disk.write(self.area.offset(at), contents),
            }
            body.copies.push((home, LoggedCopy { at, escaped: tag.escaped }));
        }
        Ok(())
    }
}

impl Log for Journal {
    fn transaction_capacity(&self) -> u64 {
        // As Linux does, so that a checkpoint is needed at most every few commits.
        self.usable_blocks() / 4
    }

    fn usage(&self) -> (u64, u64) {
        (self.used_blocks, self.usable_blocks())
    }

    fn is_empty(&self) -> bool {
        self.superblock.start() == 0
    }

    fn errno(&self) -> i32 {
        self.superblock.errno()
    }

    fn has_room(&self, blocks: usize, revokes: usize) -> bool {
        // The features may change with the first transaction, so assume the largest records.
        let per_record = self.block_bytes / Codec::TAG_MAX_BYTES;
        let needed = blocks + blocks.div_ceil(per_record) + revokes.div_ceil(per_record) + 1;
        let limit = if self.is_empty() { self.usable_blocks() } else { self.live_max_blocks() };
        self.used_blocks + (needed as u64) < limit
    }

    fn spare_blocks(&self) -> usize {
        (self.live_max_blocks() / SPARE_SHARE) as usize
    }

    fn write_body(
        &mut self,
        disk: &mut DiskClient,
        blocks: &[(BlockNo, Span)],
        revoked: Vec<BlockNo>,
    ) -> Result<Committed> {
        if self.is_empty() {
            self.saved_scan.begin();
            self.note_end();
            self.drop_fast_commits(disk)?;
            self.superblock.choose_features(self.wants_checksums, self.wants_wide);
            self.write_superblock(disk, self.head)?;
        }
        let (codec, sequence) = (self.superblock.codec(), self.next_sequence);
        let mut body = Committed { sequence, position: self.head, copies: Vec::new(), revoked };
        for revoked in body.revoked.chunks(codec.revokes_per_block()) {
            self.append(disk, &codec.encode_revokes(sequence, revoked))?;
        }
        for blocks in blocks.chunks(codec.tags_per_descriptor()) {
            self.write_described(disk, blocks, &mut body)?;
        }
        // The commit record's checksum covers its padding. With zeros there beforehand, a torn
        // record is either whole or absent.
        disk.write_bytes(
            self.area.offset(self.area.locate(self.head).start),
            &vec![0; self.block_bytes],
        )?;
        Ok(body)
    }

    fn write_commit_record(&mut self, disk: &mut DiskClient, body: &Committed) -> Result<()> {
        let record = self.superblock.codec().encode_commit(body.sequence, disk.context.host.now());
        self.next_sequence = body.sequence.wrapping_add(1);
        self.append(disk, &record)
    }

    fn note_durable(&mut self, transaction: &Committed) {
        self.saved_scan.note_transaction(transaction);
        self.note_end();
    }

    fn mark_empty(&mut self, disk: &mut DiskClient) -> Result<()> {
        (self.head, self.used_blocks) = (self.superblock.first(), 0);
        // Skipping a number keeps the remains of an unfinished transaction from ever matching.
        let skipped = u32::from(std::mem::take(&mut self.has_remains));
        self.next_sequence = self.next_sequence.wrapping_add(skipped);
        // Without the flag, the log that is still on the disk may run through their place.
        if self.superblock.has_fast_commits() {
            self.drop_fast_commits(disk)?;
        }
        self.write_superblock(disk, 0)
    }

    fn close(&mut self, disk: &mut DiskClient) -> Result<()> {
        if self.superblock.features() == self.found_features {
            return Ok(());
        }
        self.superblock.set_features(self.found_features);
        self.write_superblock(disk, 0)?;
        disk.flush()
    }

    fn erase(&mut self, disk: &mut DiskClient) -> Result<()> {
        for &(position, run) in &self.area.runs {
            let kept = u64::from(position == 0);
            disk.zero(
                self.area.offset(run.start + kept),
                (run.len - kept) * self.block_bytes as u64,
            );
        }
        // Old numbers are safe to use again only once the old records are gone.
        disk.flush()?;
        (self.head, self.next_sequence) = (self.superblock.first(), 1);
        self.write_superblock(disk, 0)?;
        disk.flush()
    }
}
