//! The journal: replaying it, and replacing one that is damaged and is known to hold nothing.

use std::collections::BTreeMap;

use keelfs_base::{BlockNo, Errno, Error, Ino, Kind, Run};
use keelfs_image::Disk;

use super::Report;
use super::volume::{BlockMap, NewJournal, Progress, Space, Volume};
use crate::finding::{Finding, ReadError, Result};
use crate::inode::Inode;
use crate::jbd2::records::MAGIC;
use crate::jbd2::scan::{LogDisk, scan};
use crate::jbd2::superblock::{MIN_BLOCKS, SUPERBLOCK_BYTES, Superblock as JournalSuperblock};
use crate::jbd2::{Area, JournalHeader, find_journal};
use crate::layout::Layout;
use crate::mkfs::journal_blocks;
use crate::raw::features::Features;
use crate::raw::inode::JOURNAL;
use crate::reader::{BlockReader, Reader};

struct Buffered<'a>(&'a mut dyn Disk, Progress<'a>, Vec<u8>);

impl LogDisk for Buffered<'_> {
    fn read_now(&mut self, offset: u64, len: usize) -> keelfs_base::Result<&[u8]> {
        (self.1)(len as u64)?;
        self.2.resize(len, 0);
        self.0.read_at(offset, &mut self.2)?;
        Ok(&self.2)
    }
}

/// Keeps a failure of the disk, or a cancellation, apart from what is wrong with the journal.
fn judged<T>(result: keelfs_base::Result<T>) -> Result<std::result::Result<T, Finding>> {
    match result {
        Err(error) if error.is_corruption() || error.errno() == Errno::EOPNOTSUPP => {
            Ok(Err(Finding::Journal(error)))
        }
        result => Ok(Ok(result?)),
    }
}

impl Volume<'_> {
    /// Leaves an empty journal, or the plan for a new one. Returns whether a replay has changed the volume.
    pub fn recover_journal(&mut self, may_replay: bool, report: &mut Report) -> Result<bool> {
        let superblock = self.reader.superblock()?;
        let Reader { layout, cache, .. } = &mut self.reader;
        let found = find_journal(&superblock, layout, &mut |block| Ok(cache.read(block)?.to_vec()));
        let runs = match judged(found)? {
            Ok(runs) if runs.is_empty() => return Ok(false),
            Ok(runs) => runs,
            Err(finding) => return self.drop_journal(finding, report).map(|()| false),
        };
        let (area, first) = (Area::new(&runs, layout.block_bytes), runs[0].start);
        // Linux and e2fsck go by the size of the inode, and not by its map.
        let size = self.reader.load(Ino(superblock.journal_inode.get()))?.raw.size();
        let blocks = area.blocks().min(size / area.block_bytes as u64);
        if blocks < MIN_BLOCKS {
            let finding = Finding::Journal(Error::corrupt("it is too small"));
            return self.drop_journal(finding, report).map(|()| false);
        }
        let head = &self.reader.cache.read(first)?[..SUPERBLOCK_BYTES];
        let parsed = JournalSuperblock::parse(head, area.block_bytes, blocks);
        let mut header = match judged(parsed.and_then(JournalSuperblock::verified))? {
            Ok(header) => header,
            Err(finding) if self.was_closed => {
                report.note(finding, true);
                // Not yet: its map may be what is wrong, and lead to the blocks of a file.
                self.new_journal = Some(NewJournal { runs, blocks });
                return Ok(false);
            }
            Err(finding) => return Err(finding.into()),
        };
        let is_in_use = header.start() != 0 || self.reader.layout.has(Features::NEEDS_RECOVERY);
        if header.errno() != 0 {
            report.note(Finding::NotClean, true);
        } else if !is_in_use {
            return Ok(false);
        }
        let sequence = match header.start() {
            0 => header.sequence(),
            _ => self.replay(&area, &header, may_replay)?.wrapping_add(1),
        };
        if is_in_use {
            report.note(Finding::NeedsRecovery, true);
        }
        header.clear_errno();
        header.forbid_fast_commits();
        let head = header.set_tail(0, sequence);
        self.edit_block(first, |bytes| bytes[..SUPERBLOCK_BYTES].copy_from_slice(head))?;
        self.edit_superblock(|it| it.set_features(it.features() - Features::NEEDS_RECOVERY))?;
        Ok(true)
    }

    /// Returns the number of the first transaction that did not commit.
    fn replay(&mut self, area: &Area, header: &JournalSuperblock, may_replay: bool) -> Result<u32> {
        let (cache, mut copies) = (&mut self.reader.cache, BTreeMap::new());
        let disk = &mut Buffered(cache.disk, cache.progress, Vec::new());
        let end = judged(scan(area, header, disk, &mut |transaction| {
            copies.extend(transaction.copies.into_iter().map(|it| (it.0.home, it)));
            transaction.revoked.iter().for_each(|home| _ = copies.remove(home));
        }))??;
        let refuse = |why| Err(ReadError::from(Finding::Journal(Error::corrupt(why))));
        if !copies.is_empty() && !may_replay {
            return refuse("it holds transactions, and the volume does not ask for their replay");
        }
        let (block_bytes, disk_blocks) =
            (area.block_bytes, disk.0.size() / area.block_bytes as u64);
        for (home, (tag, at)) in copies {
            // A transaction that grows the volume writes past its old end.
            if home.0 >= disk_blocks {
                return refuse("it holds a block that lies past the end of the image");
            }
            let mut bytes = disk.read_now(area.offset(at), block_bytes)?.to_vec();
            if tag.escaped {
                bytes[..MAGIC.len()].copy_from_slice(&MAGIC);
            }
            disk.0.write_at(area.offset(home), &bytes).map_err(Error::from)?;
        }
        cache.forget();
        // What follows would give a superblock from the log a new checksum, whatever it holds.
        Layout::new(&self.reader.superblock()?).map_err(Finding::Journal)?;
        Ok(end.sequence)
    }

    /// All of it, since an old record could pass for a new one.
    fn erase_journal(&mut self, runs: &[Run], blocks: u64) -> Result<()> {
        runs.iter().try_for_each(|run| self.reader.cache.zero(*run))?;
        let blocks = blocks.min(u32::MAX.into()) as u32;
        let (block_bytes, uuid) = (self.reader.layout.block_bytes, self.reader.superblock()?.uuid);
        let header = JournalHeader::new(block_bytes, blocks, uuid).to_block();
        runs.first().map_or(Ok(()), |first| self.reader.cache.write(first.start, &header))
    }

    /// For a journal whose inode or map is damaged. Its blocks become free, until [`Self::make_journal`].
    pub fn drop_journal(&mut self, finding: Finding, report: &mut Report) -> Result<()> {
        if !self.was_closed || !self.is_journal(JOURNAL) {
            return Err(finding.into());
        }
        report.note(finding, true);
        let (superblock, layout) = (self.reader.superblock()?, &self.reader.layout);
        let [.., high, low] = superblock.journal_backup.map(|word| u64::from(word.get()));
        let blocks = Some((high << 32 | low) / layout.block_bytes as u64);
        let blocks = blocks.filter(|it| (MIN_BLOCKS..=layout.blocks / 2).contains(it));
        let blocks = blocks.unwrap_or(journal_blocks(layout.blocks));
        self.new_journal = Some(NewJournal { runs: Vec::new(), blocks });
        (self.journal, self.has_stale_groups) = (None, true);
        let mut inode = Inode::blank(layout, JOURNAL, Kind::File, 0);
        inode.init_map(layout);
        (inode.raw.mode, inode.raw.links) = ((Kind::File.mode_bits() | 0o600).into(), 1.into());
        self.store_new(&inode)
    }

    /// Returns whether one was due.
    pub fn make_journal(&mut self, space: &mut Space) -> Result<bool> {
        let Some(NewJournal { runs, blocks }) = self.new_journal.take() else { return Ok(false) };
        if !runs.is_empty() {
            return self.erase_journal(&runs, blocks).map(|()| true);
        }
        let (mut block_map, mut missing) = (BlockMap::default(), blocks);
        while missing > 0 {
            let run = space.take(missing)?;
            block_map.push(run);
            missing -= run.len;
        }
        let runs: Vec<Run> = block_map.extents.iter().map(|it| it.run).collect();
        self.erase_journal(&runs, blocks)?;
        let inode = self.reader.load(JOURNAL)?;
        self.store_map(&inode, block_map, blocks * self.reader.block_bytes(), space)?;
        let (raw, superblock) = (self.reader.load(JOURNAL)?.raw, self.reader.superblock()?);
        self.edit_superblock(|superblock| superblock.back_up_journal(&raw))?;
        // In too many pieces, it could not be used.
        let Reader { layout, cache, .. } = &mut self.reader;
        let read = &mut |block: BlockNo| Ok(cache.read(block)?.to_vec());
        judged(find_journal(&superblock, layout, read))??;
        Ok(true)
    }
}
