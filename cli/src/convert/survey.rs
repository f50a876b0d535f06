//! Finding what a disk's volumes do not use. It parses them, so it runs in a confined child.
//!
//! Whatever is in doubt is kept: a volume that is not clean or has a flaw, one that shares bytes
//! with another, and all that lies outside the ext and FAT volumes.

use std::ops::Range;
use std::os::fd::OwnedFd;

use keelfs_base::{Errno, Error, MAPPED_START_BYTES, Result};
use keelfs_fs_server::{IDENTIFY_BYTES, Identity, Unused, find_unused, identify, summarize};
use keelfs_image::{Disk, DiskMap, Extent, Image, Slice, Storage, WholeDisk};
use keelfs_sandbox::Sandbox;
use keelfs_sandbox::confine::Profile;
use keelfs_sandbox::job::{Handler, Job, Parent};
use serde::{Deserialize, Serialize};
use transfer::Monitor;
use transfer::internal::Job as Stage;

/// For each list. Two such lists fit a job's result.
const RANGES_MAX: usize = 400_000;
/// Tables and signatures lie this near to the ends of a gap, or to the start of a partition.
const EDGE_BYTES: u64 = 1 << 20;
/// A gap between partitions up to this size is there for a loader.
const LOADER_MAX_BYTES: u64 = 32 << 20;

/// Ranges of the disk's bytes. The parent may rely neither on their order nor on their bounds.
#[derive(Default, Serialize, Deserialize)]
pub struct Survey {
    /// The clean ext and FAT volumes.
    pub volumes: Vec<Range<u64>>,
    /// What those do not use.
    pub free: Ranges,
    /// Inode tables that were never used, and are said to be zeros.
    pub zeroed_tables: Ranges,
    /// Where a card's old bytes would pass for a table, a loader or a file system.
    pub edges: Vec<Range<u64>>,
    /// Why a volume is kept whole, and what is wrong with the table.
    pub remarks: Vec<String>,
    /// What shows that the disk has lost its end.
    pub truncation: Option<String>,
    /// It starts with no table, and with no file system that has a name.
    pub is_unknown: bool,
}

/// With too many, it forgets the shortest.
#[derive(Default, Serialize, Deserialize)]
pub struct Ranges {
    pub list: Vec<Range<u64>>,
    min_bytes: u64,
}

impl Ranges {
    fn push(&mut self, range: Range<u64>) {
        match self.list.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            Some(last) if last.end - last.start < self.min_bytes => *last = range,
            _ => self.list.push(range),
        }
        while self.list.len() > RANGES_MAX {
            self.min_bytes = (2 * self.min_bytes).max(1024);
            self.list.retain(|it| it.end - it.start >= self.min_bytes);
        }
    }
}

/// Its descriptor is the disk's.
#[derive(Serialize, Deserialize)]
pub struct SurveyJob {
    disk: WholeDisk,
}

impl Job for SurveyJob {
    const NAME: &'static str = "find-unused";
    const PROFILE: Profile = Profile::Reader;
    type Output = Survey;
    type Request = ();

    fn run(self, mut descriptors: Vec<OwnedFd>, parent: &Parent<Self>) -> Result<Survey> {
        let disk = &mut *self.disk.open(descriptors.pop().ok_or(Errno::EBADF)?)?;
        let (map, bytes) = (self.disk.read_map(disk), disk.size());
        let mut head = vec![0; bytes.min(IDENTIFY_BYTES as u64) as usize];
        disk.read_with_retries(0, &mut head)?;
        let mut survey = Survey::default();
        if map.partitions().map_or(true, <[_]>::is_empty) {
            let needed =
                summarize(&head, bytes).map(|it| it.blocks.saturating_mul(it.block_bytes.into()));
            let lacking = needed.filter(|needed| *needed > bytes);
            survey.truncation = lacking.map(|needed| Error::truncated(bytes, needed).to_string());
        }
        let partitions = match (map.partitions(), identify(&head)) {
            (Ok([_, ..]), Identity::Ext) => {
                return Ok(survey.in_doubt("it is both a file system and partitioned", bytes));
            }
            // A volume at its start may be an earlier one, whose free blocks hold the partitions.
            (Err(error), _) => return Ok(survey.in_doubt(error, bytes)),
            (Ok(partitions), _) => partitions,
        };
        if let Some(offset) = map.lost_record() {
            survey.truncation = Some(format!(
                "the image is truncated: its table goes on at {offset} bytes, the image ends at {bytes}"
            ));
        }
        if partitions.is_empty() {
            survey.is_unknown = map.table_name().is_none() && identify(&head) == Identity::Unknown;
            survey.add_volume(disk, "its volume", 0..bytes, parent)?;
            return Ok(survey);
        }
        survey.remarks.extend(map.trouble().map(str::to_owned));
        let (mut partitions, mut next) = (Vec::from_iter(partitions), 0);
        partitions.sort_by_key(|it| it.extent.offset);
        for partition in partitions {
            let (range, number) =
                (partition.extent.offset..partition.extent.end(), partition.number);
            survey.add_gap(next..range.start);
            next = next.max(range.end);
            if range.end > bytes {
                survey.truncation = Some(format!(
                    "the image is truncated: partition {number} ends at {} bytes, the image at {bytes}",
                    range.end
                ));
            } else if map.is_shared(partition) {
                let why = "it overlaps another, or the table";
                survey.remarks.push(format!("partition {number} is copied whole: {why}"));
            } else if has_own_table(disk, partition.extent) {
                survey
                    .remarks
                    .push(format!("partition {number} is copied whole: it is partitioned"));
                survey.add_gap(range);
            } else {
                survey.add_volume(disk, &format!("partition {number}"), range, parent)?;
            }
        }
        survey.add_gap(next..bytes);
        Ok(survey)
    }
}

/// As a virtual machine's disk has. A volume at its start may then be an earlier one.
fn has_own_table(disk: &mut dyn Disk, partition: Extent) -> bool {
    let mut head = vec![0; partition.len.min(IDENTIFY_BYTES as u64) as usize];
    let mut inner = Slice::new(disk, partition);
    inner.read_at(0, &mut head).is_ok()
        && matches!(identify(&head), Identity::Ext | Identity::Fat)
        && DiskMap::read(&mut inner, Storage::File, 512, 0).may_have_partitions()
}

impl Survey {
    fn in_doubt(mut self, why: impl std::fmt::Display, bytes: u64) -> Self {
        self.remarks.push(format!("the disk is copied whole: {why}"));
        self.add_gap(0..bytes);
        self
    }

    fn add_gap(&mut self, gap: Range<u64>) {
        match gap.end.saturating_sub(gap.start) {
            ..=LOADER_MAX_BYTES => self.edges.push(gap),
            _ => self
                .edges
                .extend([gap.start..gap.start + EDGE_BYTES, gap.end - EDGE_BYTES..gap.end]),
        }
    }

    /// It fails only if the job is cancelled.
    fn add_volume(
        &mut self,
        disk: &mut dyn Disk,
        name: &str,
        Range { start, end }: Range<u64>,
        parent: &Parent<SurveyJob>,
    ) -> Result<()> {
        let read = &mut |offset, into: &mut [u8]| {
            parent.progress(into.len() as u64)?;
            Ok(disk.read_with_retries(start + offset, into)?)
        };
        // Tables have a list of their own here, so that they do not part the free ranges.
        let [mut free, mut stale, mut zeroed] = <[Ranges; 3]>::default();
        let visit = &mut |why, range: Range<u64>| {
            let list = match why {
                Unused::Free => &mut free,
                Unused::StaleTable => &mut stale,
                Unused::ZeroedTable => &mut zeroed,
            };
            list.push(start + range.start..start + range.end);
        };
        let found = find_unused(read, end - start, &|| drop(parent.progress(0)), visit);
        parent.report_progress()?;
        let edge_bytes = if found == Ok(true) { MAPPED_START_BYTES } else { EDGE_BYTES };
        self.edges.push(start..end.min(start + edge_bytes));
        match found {
            Ok(true) => {
                self.volumes.push(start..end);
                free.list.into_iter().chain(stale.list).for_each(|it| self.free.push(it));
                zeroed.list.into_iter().for_each(|it| self.zeroed_tables.push(it));
            }
            Ok(false) => {}
            Err(why) => self.remarks.push(format!("{name} is copied whole: {why}")),
        }
        Ok(())
    }
}

impl Handler<SurveyJob> for Stage<'_> {
    fn progress(&mut self, bytes: u64) -> Result<()> {
        self.count_bytes(bytes)
    }
}

/// No driver may be running on `image`, and none of its disks be open.
pub fn survey(image: &Image, sandbox: &Sandbox, monitor: &Monitor) -> Result<Survey> {
    let mut stage = Stage::new(monitor, transfer::Stage::Checking);
    let job = SurveyJob { disk: image.whole() };
    let found = sandbox.run(&job, vec![image.descriptor()?], &mut stage)?;
    Ok(stage.conclude(Ok(())).map(|_| found)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn too_many_ranges_cost_only_the_short_ones() {
        let mut ranges = Ranges::default();
        let len = |index: u64| if index.is_multiple_of(4) { 16384 } else { 4096 };
        let all = (0..2 * RANGES_MAX as u64).map(|it| it << 16..(it << 16) + len(it));
        all.clone().for_each(|range| ranges.push(range));
        // The last one may yet grow.
        ranges.list.pop();
        assert!(ranges.list.into_iter().eq(all.step_by(4)));
    }
}
