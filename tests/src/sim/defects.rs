//! Sectors that cannot be read: for a moment, for a while, or for good.

use std::ops::Range;

use fastrand::Rng;

use super::images::{FILLER_BYTE, Profile};
use super::pages::{Platter, SECTOR_BYTES};

const BAD_SECTORS_MAX: usize = 3;
/// How many reads in a row a passing defect fails at most.
const PASSING_FAILURES_MAX: u32 = 3;
/// The log has only passing defects, for it may hold the only copy of a block. After one, this
/// many reads find no new defect, so that trying again is sure to help.
const RESPITE_READS: u32 = 80;

struct BadSector {
    offset: usize,
    failures_left: u32,
    /// Some disks put a sector elsewhere when it is written.
    is_mended_by_write: bool,
}

/// The default is a disk without any.
#[derive(Default)]
pub struct Defects {
    /// The image, and what decides where they appear.
    source: Option<(&'static Profile, Rng)>,
    reads_per_defect: u32,
    bad: Vec<BadSector>,
    respite_reads: u32,
    /// While this is above zero, every read works. A judge needs to see the whole volume.
    pub suspensions: u32,
    pub failed_reads: u64,
    /// The failed reads that can excuse an `EIO`: of one block, that is not the filler's. A
    /// longer read may have failed in a block that nobody needs.
    pub excuses: u64,
}

impl Defects {
    /// On average one read in `reads_per_defect` finds a new bad sector.
    pub fn new(profile: &'static Profile, rng: Rng, reads_per_defect: u32) -> Self {
        Self { source: Some((profile, rng)), reads_per_defect, ..Self::default() }
    }

    pub(super) fn on_write(&mut self, bytes: Range<usize>) {
        self.bad.retain(|bad| !(bad.is_mended_by_write && bytes.contains(&bad.offset)));
    }

    pub(super) fn fails_read(&mut self, platter: &Platter, bytes: Range<usize>) -> bool {
        let Some((profile, rng)) = self.source.as_mut().filter(|_| self.suspensions == 0) else {
            return false;
        };
        self.respite_reads = self.respite_reads.saturating_sub(1);
        let may_spread = self.bad.len() < BAD_SECTORS_MAX && self.respite_reads == 0;
        if may_spread && !bytes.is_empty() && rng.u32(..self.reads_per_defect) == 0 {
            // The start of a read is what somebody is waiting for, and the rest is read ahead.
            let offset = if rng.u32(..3) > 0 { bytes.start } else { rng.usize(bytes.clone()) };
            let is_in_log = profile.is_in_log(offset);
            let failures_left = match is_in_log || rng.bool() {
                true => rng.u32(1..=PASSING_FAILURES_MAX),
                false => [8, 50, u32::MAX][rng.usize(..3)],
            };
            self.respite_reads = if is_in_log { RESPITE_READS } else { 0 };
            self.bad.push(BadSector { offset, failures_left, is_mended_by_write: rng.bool() });
        }
        let mut hits = 0;
        self.bad.retain_mut(|bad| {
            let is_hit = u32::from(bytes.contains(&bad.offset));
            (hits, bad.failures_left) = (hits + is_hit, bad.failures_left - is_hit);
            bad.failures_left > 0
        });
        if hits > 0 {
            let start = platter.slice(bytes.start..bytes.start + SECTOR_BYTES);
            self.failed_reads += 1;
            self.excuses += u64::from(
                bytes.len() <= profile.block_bytes && start != [FILLER_BYTE; SECTOR_BYTES],
            );
        }
        hits > 0
    }
}
