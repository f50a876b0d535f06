//! Finding what a truncated VM disk lacks. QEMU would read zeros there, and say nothing.
//!
//! It refuses a truncated VHDX itself, and any header that makes no sense. So this gives up
//! quietly on such a header.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::header::{Bytes, QCOW2_HAS_DATA_FILE, VmFormat};

/// QEMU's own limit for a qcow2 file's top table.
const TABLE_MAX_BYTES: u64 = 32 << 20;
/// The search ends after this much of the tables, which map 8 TiB in a usual qcow2 file.
const SCAN_MAX_BYTES: u64 = 1 << 30;
/// Further ranges are merged into the last.
const RANGES_MAX: usize = 1 << 18;
const QCOW2_OFFSET: u64 = 0x00ff_ffff_ffff_fe00;
const QCOW2_COMPRESSED: u64 = 1 << 62;
const QCOW2_ZERO: u64 = 1;
const QCOW2_HAS_WIDE_ENTRIES: u64 = 1 << 4;
const VDI_FIRST_SPECIAL: u64 = 0xffff_fffe;
const SECTOR_BYTES: u64 = 512;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Missing {
    /// Of the disk, in order.
    ranges: Vec<Range<u64>>,
    /// If the file only ends inside a cluster: the first byte of the disk that is not in it.
    pub doubted_from: Option<u64>,
}

/// Entries side by side in the file, each for a span of the disk.
#[derive(Clone, Copy)]
struct Table {
    offset: u64,
    entries: u64,
    entry_bytes: u64,
    span_bytes: u64,
}

struct Scan<'a> {
    file: &'a File,
    file_bytes: u64,
    read_bytes: u64,
    missing: Missing,
    /// A sound file may end inside its last cluster, so that alone proves nothing.
    lacks_a_whole_piece: bool,
}

impl Missing {
    pub(super) fn find(format: VmFormat, mut file: &File) -> io::Result<Self> {
        let (head, file_bytes) =
            (Bytes::read(file, 0, SECTOR_BYTES)?, file.seek(SeekFrom::End(0))?);
        let missing = Self::default();
        let mut scan =
            Scan { file, file_bytes, read_bytes: 0, missing, lacks_a_whole_piece: false };
        match format {
            VmFormat::Qcow2 => scan.qcow2(&head)?,
            VmFormat::Vmdk if head.little(0, 4) == u32::from_le_bytes(*b"KDMV").into() => {
                scan.vmdk(&head)?
            }
            VmFormat::Vdi => scan.vdi(&head)?,
            VmFormat::Vmdk | VmFormat::Vhdx | VmFormat::FixedVhd => {}
        }
        if scan.lacks_a_whole_piece {
            return Ok(scan.missing);
        }
        let doubted_from = scan.missing.ranges.first().map(|range| range.start);
        Ok(Self { ranges: Vec::new(), doubted_from })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    pub(super) fn overlaps(&self, offset: u64, len: u64) -> bool {
        let next = self.ranges.get(self.ranges.partition_point(|range| range.end <= offset));
        next.is_some_and(|range| range.start < offset + len)
    }

    fn add(&mut self, start: u64, len: u64) {
        let (end, is_full) = (start.saturating_add(len), self.ranges.len() == RANGES_MAX);
        match self.ranges.last_mut() {
            Some(last) if last.end == start || is_full => last.end = end,
            _ => self.ranges.push(start..end),
        }
    }
}

impl Scan<'_> {
    /// Shows `visit` where each entry is in the table's bytes, and where its span starts.
    fn table(
        &mut self,
        table: Table,
        start: u64,
        mut visit: impl FnMut(&mut Self, &Bytes, usize, u64) -> io::Result<()>,
    ) -> io::Result<()> {
        let Table { offset, entries, entry_bytes, span_bytes } = table;
        if entries > TABLE_MAX_BYTES / entry_bytes || self.read_bytes > SCAN_MAX_BYTES {
            return Ok(());
        }
        let present = entries.min(self.file_bytes.saturating_sub(offset) / entry_bytes);
        let bytes = Bytes::read(self.file, offset, present * entry_bytes)?;
        self.read_bytes += (present * entry_bytes).max(SECTOR_BYTES);
        let place = |index: u64| start.saturating_add(index.saturating_mul(span_bytes));
        for index in 0..present {
            visit(self, &bytes, (index * entry_bytes) as usize, place(index))?;
        }
        if present < entries {
            self.missing.add(place(present), place(entries) - place(present));
            self.lacks_a_whole_piece = true;
        }
        Ok(())
    }

    /// Notes that `len` bytes of the disk from `start` on should be at `offset` in the file.
    fn data(&mut self, offset: u64, start: u64, len: u64) {
        let present = self.file_bytes.saturating_sub(offset);
        if present < len {
            self.missing.add(start.saturating_add(present), len - present);
            self.lacks_a_whole_piece |= present == 0;
        }
    }

    fn qcow2(&mut self, head: &Bytes) -> io::Result<()> {
        let (bits, features) =
            (head.big(20, 4), if head.big(4, 4) >= 3 { head.big(72, 8) } else { 0 });
        if !(9..=21).contains(&bits) || features & QCOW2_HAS_DATA_FILE != 0 {
            return Ok(());
        }
        let (cluster_bytes, entry_bytes) =
            (1 << bits, if features & QCOW2_HAS_WIDE_ENTRIES != 0 { 16 } else { 8 });
        let entries = cluster_bytes / entry_bytes;
        let top = Table {
            offset: head.big(40, 8),
            entries: head.big(36, 4),
            entry_bytes: 8,
            span_bytes: entries * cluster_bytes,
        };
        self.table(top, 0, |scan, bytes, at, start| {
            let offset @ 1.. = bytes.big(at, 8) & QCOW2_OFFSET else { return Ok(()) };
            let leaf = Table { offset, entries, entry_bytes, span_bytes: cluster_bytes };
            scan.table(leaf, start, |scan, bytes, at, start| {
                let entry = bytes.big(at, 8);
                if entry & QCOW2_COMPRESSED != 0 {
                    // QEMU notices one that is cut in the middle, since it cannot unpack it.
                    if entry & ((1 << (70 - bits)) - 1) >= scan.file_bytes {
                        scan.data(u64::MAX, start, cluster_bytes);
                    }
                } else if entry & QCOW2_ZERO == 0 && entry & QCOW2_OFFSET != 0 {
                    scan.data(entry & QCOW2_OFFSET, start, cluster_bytes);
                }
                Ok(())
            })
        })
    }

    fn vmdk(&mut self, head: &Bytes) -> io::Result<()> {
        let (grain_sectors, entries, directory) =
            (head.little(20, 8), head.little(44, 4), head.little(56, 8));
        // A stream keeps its directory in a footer, which QEMU misses if it is gone.
        if !(1..=1 << 21).contains(&grain_sectors)
            || !(1..=512).contains(&entries)
            || directory == u64::MAX
        {
            return Ok(());
        }
        let grain_bytes = grain_sectors * SECTOR_BYTES;
        let is_packed = super::header::is_compressed_vmdk(head);
        let top = Table {
            offset: directory.saturating_mul(SECTOR_BYTES),
            entries: head.little(12, 8).div_ceil(entries * grain_sectors),
            entry_bytes: 4,
            span_bytes: entries * grain_bytes,
        };
        self.table(top, 0, |scan, bytes, at, start| {
            let offset @ 1.. = bytes.little(at, 4) * SECTOR_BYTES else { return Ok(()) };
            let leaf = Table { offset, entries, entry_bytes: 4, span_bytes: grain_bytes };
            scan.table(leaf, start, |scan, bytes, at, start| {
                // Sector 1 stands for zeros.
                let sector @ 2.. = bytes.little(at, 4) else { return Ok(()) };
                if !is_packed || sector * SECTOR_BYTES >= scan.file_bytes {
                    scan.data(sector * SECTOR_BYTES, start, grain_bytes);
                }
                Ok(())
            })
        })
    }

    fn vdi(&mut self, head: &Bytes) -> io::Result<()> {
        let (data, span_bytes) = (head.little(344, 4), head.little(376, 4));
        let map = Table {
            offset: head.little(340, 4),
            entries: head.little(384, 4),
            entry_bytes: 4,
            span_bytes,
        };
        self.table(map, 0, |scan, bytes, at, start| {
            if let block @ ..VDI_FIRST_SPECIAL = bytes.little(at, 4) {
                scan.data(data.saturating_add(block * span_bytes), start, span_bytes);
            }
            Ok(())
        })
    }
}
