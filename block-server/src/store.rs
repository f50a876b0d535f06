//! A volume's committed contents: its home blocks, overlaid by what the log holds.
//!
//! Recovery and checkpointing are the same act, [`Store::checkpoint`], which copies the
//! overlay home. A read-only volume never does that, and so replays in memory for free.

use std::cell::RefCell;
use std::fmt;
use std::rc::Rc;

use keelfs_base::{BlockNo, Errno, Error, Result, Run};
use keelfs_wire::block::{FrameNo, Geometry, JournalListing, LogFormat, LogSurvey, Transaction};
use keelfs_wire::{Counter, Failpoint, Notice, Service, Span};

use crate::disk::DiskClient;
use crate::layout::{Frames, STAGING};
use crate::log::{self, Log};
use crate::overlay::{Overlay, unescape};
use crate::view::View;
use crate::{logged, ordered};

/// Bounds a transaction's list, and the memory that it pins.
const TRANSACTION_MAX_BLOCKS: u64 = 8192;
/// A transaction counts as full with this much of its capacity, for it seldom reaches all of it.
const FULL_EIGHTHS: u64 = 7;

/// What recovery found.
#[derive(Default)]
pub struct Replay {
    pub transactions: u64,
    blocks: usize,
    has_log: bool,
    in_memory: bool,
}

impl fmt::Display for Replay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { transactions, blocks, .. } = *self;
        let plural = |count| if count == 1 { "" } else { "s" };
        match (self.has_log, transactions) {
            (false, _) => write!(f, "there is no journal to replay"),
            (true, 0) => write!(f, "the journal held nothing to replay"),
            _ => write!(
                f,
                "replayed {transactions} transaction{} ({blocks} block{}) from the journal{}",
                plural(transactions),
                plural(blocks as u64),
                if self.in_memory { ", in memory" } else { "" },
            ),
        }
    }
}

/// Opens the log and finds what it holds.
fn read_log(
    disk: &mut DiskClient,
    geometry: &Geometry,
    is_restart: bool,
) -> Result<(Option<Box<dyn Log>>, Overlay)> {
    let Geometry { block_bytes, blocks, .. } = *geometry;
    let is_valid = block_bytes.is_power_of_two()
        && (512..=65536).contains(&block_bytes)
        && blocks.checked_mul(block_bytes as u64).is_some()
        && geometry.replay_override.as_ref().is_none_or(|(_, bytes)| bytes.len() == block_bytes);
    if !is_valid {
        return Err(Error::new(Errno::EINVAL, "the volume's geometry is impossible"));
    }
    let mut overlay = Overlay::default();
    let log = log::open(disk, geometry, is_restart, &mut |found| overlay.add(found))?;
    Ok((log, overlay))
}

/// Looks at the log, and at one block in it, without replaying anything.
pub fn survey(disk: &mut DiskClient, geometry: &Geometry, block: BlockNo) -> Result<LogSurvey> {
    let (log, overlay) = read_log(disk, geometry, false)?;
    let mut survey = LogSurvey { block: None, errno: log.map_or(0, |log| log.errno()) };
    if let Some(copy) = overlay.copies.get(&block) {
        let offset = copy.at.0 * geometry.block_bytes as u64;
        let bytes = survey.block.insert(disk.read_now(offset, geometry.block_bytes)?.to_vec());
        if copy.escaped {
            unescape(bytes);
        }
    }
    Ok(survey)
}

pub struct Store {
    view: Rc<View>,
    read_only: bool,
    reproducible: bool,
    log: Option<Box<dyn Log>>,
    /// Takes the place of a log.
    fat: Option<keelfs_fat::Geometry>,
    /// The sequence number of the last transaction that this server has logged.
    committed: u64,
    replay_override: Option<(BlockNo, Vec<u8>)>,
}

impl Store {
    pub fn open(
        disk: &mut DiskClient,
        mut geometry: Geometry,
        is_restart: bool,
    ) -> Result<(Self, Replay)> {
        let gives_log_up = geometry.is_log_borrowed && !geometry.read_only;
        if gives_log_up && is_restart {
            geometry.log = LogFormat::None;
        }
        let (log, mut overlay) = read_log(disk, &geometry, is_restart)?;
        let fat = match &geometry.log {
            LogFormat::OrderedFat { boot_sector } => Some(ordered::decode(boot_sector)?),
            _ => None,
        };
        let Geometry { block_bytes, blocks, read_only, reproducible, replay_override, .. } =
            geometry;
        // A resize logs its new groups before the size that takes them in. If that never
        // committed, nothing leads to them.
        if let Some((block, _)) = overlay.copies.split_off(&BlockNo(blocks)).pop_last()
            && block.0 >= disk.size()? / block_bytes as u64
        {
            return Err(Error::corrupt(format_args!(
                "the journal holds block {block}, which is past the end of the volume"
            )));
        }
        overlay.copies.keys().for_each(|block| logged::note(disk.memory.region(), *block));
        let mut replay = Replay {
            transactions: overlay.transactions,
            blocks: overlay.copies.len(),
            has_log: log.is_some(),
            in_memory: true,
        };
        let frames = Frames::new(disk.memory.region().size(), block_bytes);
        let replay_override = replay_override.filter(|_| !is_restart);
        let view = Rc::new(View { blocks, frames, overlay: RefCell::new(overlay) });
        let mut store =
            Self { view, read_only, reproducible, log, fat, committed: 0, replay_override };
        let control_page = disk.context.control_page.clone();
        if !read_only && !control_page.has_failed() {
            match store.checkpoint(disk) {
                Ok(()) => replay.in_memory = false,
                // Only a read has failed. What is published can still be committed, after what
                // the log holds.
                Err(error) if is_restart && !control_page.has_failed() => {
                    let text = format!("the journal could not be written home: {error}");
                    disk.context.host.notice(Notice::Warning(text));
                }
                Err(error) if gives_log_up => return Err(error),
                Err(error) => control_page.fail(Some(Service::BlockServer), &error),
            }
        }
        store.replay_override = None;
        store.log.take_if(|_| gives_log_up);
        control_page.count(Counter::ReplayedTransactions, replay.transactions);
        Ok((store, replay))
    }

    pub fn transaction_capacity(&self) -> u64 {
        let capacity = self.log.as_ref().map(|log| log.transaction_capacity());
        capacity.unwrap_or(u64::MAX).min(TRANSACTION_MAX_BLOCKS)
    }

    pub fn view(&self) -> Rc<View> {
        Rc::clone(&self.view)
    }

    fn check_writable(&self) -> Result<()> {
        if self.read_only { Err(Errno::EROFS.into()) } else { Ok(()) }
    }

    /// Queues writes to the blocks' homes.
    pub fn start_write(&self, disk: &mut DiskClient, blocks: &[(BlockNo, FrameNo)]) -> Result<()> {
        self.check_writable()?;
        for &(home, frame) in blocks {
            disk.write(self.view.offset(Run::new(home, 1))?, self.view.frames.checked_span(frame)?);
        }
        Ok(())
    }

    pub fn commit(&mut self, disk: &mut DiskClient, transaction: &Transaction) -> Result<()> {
        self.check_writable()?;
        if let Some(geometry) = &self.fat {
            ordered::commit(disk, &self.view, geometry, &transaction.blocks)?;
        } else if transaction.in_place || self.log.is_none() {
            self.checkpoint(disk)?;
            self.start_write(disk, &transaction.blocks)?;
            disk.flush()?;
        } else {
            self.commit_to_log(disk, transaction)?;
        }
        disk.context.control_page.count(Counter::Commits, 1);
        self.clear(
            disk,
            if self.reproducible { &transaction.freed } else { &[] },
            DiskClient::discard,
        )
    }

    /// `how` is [`DiskClient::discard`] or [`DiskClient::zero`].
    pub fn clear(
        &self,
        disk: &mut DiskClient,
        runs: &[Run],
        how: fn(&mut DiskClient, u64, u64),
    ) -> Result<()> {
        self.check_writable()?;
        for &run in runs {
            how(disk, self.view.offset(run)?, run.len * self.view.frames.block_bytes as u64);
        }
        disk.drain()
    }

    fn commit_to_log(&mut self, disk: &mut DiskClient, transaction: &Transaction) -> Result<()> {
        let checked = |&(home, frame): &(BlockNo, FrameNo)| {
            self.view.offset(Run::new(home, 1))?;
            Ok((home, self.view.frames.checked_span(frame)?))
        };
        let blocks = transaction.blocks.iter().map(checked).collect::<Result<Vec<_>>>()?;
        // A freed block may soon hold file data, which its old copy must not be replayed over.
        let overlay = self.view.overlay.borrow();
        let in_log = |run: &Run| overlay.copies.range(run.start..run.end());
        let mut revoked: Vec<_> =
            transaction.freed.iter().flat_map(in_log).map(|(&block, _)| block).collect();
        drop(overlay);
        // A full transaction gets a checkpoint at once, so that the disk works while fs-server fills
        // the next. The commit is answered after it, so the image is at rest once a sync has returned.
        let is_full = blocks.len() as u64 * 8 >= self.transaction_capacity() * FULL_EIGHTHS;
        let (revokes, mut owes_checkpoint) = (revoked.len(), is_full);
        let fits = |log: &dyn Log, spare| log.has_room(blocks.len() + spare, revokes);
        if !self.log.as_deref().is_some_and(|log| fits(log, log.spare_blocks())) {
            let may_go_on = self.log.as_deref().is_some_and(|log| fits(log, 0));
            match self.checkpoint(disk) {
                Ok(()) => revoked.clear(),
                // Only a read has failed, and a newer copy may soon replace that one.
                Err(_) if may_go_on && !disk.context.control_page.has_failed() => {
                    owes_checkpoint = true
                }
                Err(error) => return Err(error),
            }
        }
        let log = self.log.as_mut().filter(|log| log.has_room(blocks.len(), revoked.len()));
        let log = log.ok_or_else(|| Error::new(Errno::EIO, "a transaction outgrew the journal"))?;
        disk.context.control_page.count(Counter::LoggedBlocks, blocks.len() as u64);
        disk.context.control_page.count(Counter::RevokedBlocks, revoked.len() as u64);

        let committed = log.write_body(disk, &blocks, revoked)?;
        // This also covers the file data that the transaction points to. There is no need to
        // wait for it: disk-driver lets no write pass it, and writes nothing after a failure.
        disk.start_flush();
        disk.context.failpoint(Failpoint::BeforeCommitRecord);
        log.write_commit_record(disk, &committed)?;
        disk.flush()?;
        disk.context.failpoint(Failpoint::AfterCommitRecord);
        log.note_durable(&committed);
        blocks.iter().for_each(|(block, _)| logged::note(disk.memory.region(), *block));
        self.view.overlay.borrow_mut().add(committed);
        self.committed = transaction.sequence;
        if owes_checkpoint {
            // The cache is now as close to the log as it gets. A failed write is on the control
            // page.
            let _ = self.checkpoint(disk);
        }
        Ok(())
    }

    /// Copies every logged block home, and then empties the log.
    fn checkpoint(&mut self, disk: &mut DiskClient) -> Result<()> {
        let Some(log) = self.log.as_mut().filter(|log| !log.is_empty()) else { return Ok(()) };
        let block_bytes = self.view.frames.block_bytes;
        let overlay = self.view.overlay.borrow();
        let copies: Vec<_> = overlay.copies.iter().collect();
        // At least two batches, so that there is a middle to die in.
        let batch_blocks = copies.len().div_ceil(2).clamp(1, STAGING.len / block_bytes);
        for batch in copies.chunks(batch_blocks) {
            let staged = disk.stage(batch.len() * block_bytes)?;
            let buffer = |index| Span::new(staged.offset + index * block_bytes, block_bytes);
            for (index, (_, copy)) in batch.iter().enumerate() {
                disk.read(copy.at.0 * block_bytes as u64, buffer(index));
            }
            if disk.drain().is_err() {
                for (index, (home, copy)) in batch.iter().enumerate() {
                    if let Err(error) =
                        disk.read_with_retries(copy.at.0 * block_bytes as u64, buffer(index))
                    {
                        let cached = self
                            .view
                            .cached(disk.memory.region(), **home, self.committed)
                            .ok_or(error)?;
                        disk.memory.bytes_mut(buffer(index)).copy_from_slice(&cached);
                    }
                }
            }
            for (index, (home, copy)) in batch.iter().enumerate() {
                let bytes = disk.memory.bytes_mut(buffer(index));
                match &self.replay_override {
                    Some((amended, contents)) if amended == *home => {
                        bytes.copy_from_slice(contents)
                    }
                    _ if copy.escaped => unescape(bytes),
                    _ => {}
                }
                disk.write(home.0 * block_bytes as u64, buffer(index));
            }
            disk.drain()?;
            disk.context.failpoint(Failpoint::MidCheckpoint);
        }
        disk.flush()?;
        log.mark_empty(disk)?;
        disk.flush()?;
        logged::forget(disk.memory.region(), overlay.copies.keys());
        drop(overlay);
        self.view.overlay.take();
        disk.context.control_page.count(Counter::Checkpoints, 1);
        Ok(())
    }

    /// The last checkpoint before the volume is marked clean.
    pub fn close_log(&mut self, disk: &mut DiskClient) -> Result<()> {
        self.check_writable()?;
        self.checkpoint(disk)?;
        let Some(log) = &mut self.log else { return Ok(()) };
        if self.reproducible {
            log.erase(disk)?;
        }
        log.close(disk)
    }

    pub fn erase_log(&mut self, disk: &mut DiskClient) -> Result<()> {
        self.check_writable()?;
        self.checkpoint(disk)?;
        match &mut self.log {
            Some(log) => log.erase(disk),
            None => disk.flush(),
        }
    }

    /// The newest transactions whose encoding fits in `room_bytes`.
    pub fn listing(&self, room_bytes: usize) -> JournalListing {
        let overlay = self.view.overlay.borrow();
        let transactions = overlay.newest(room_bytes);
        let (used_blocks, capacity_blocks) = self.log.as_ref().map_or((0, 0), |log| log.usage());
        let omitted = overlay.transactions - transactions.len() as u64;
        JournalListing { capacity_blocks, used_blocks, transactions, omitted }
    }
}
