//! Which blocks of a disk a copy must have.

use std::ops::Range;

use rangemap::RangeSet;

use super::survey::Survey;

/// The usual block of a host, of bmaptool and of Android's sparse files.
pub const BLOCK_BYTES: u64 = 4096;

/// Each range has whole blocks, or ends the disk, except those of `free`.
pub struct BlockMap {
    pub bytes: u64,
    /// What a card must get, even where it is zeros.
    pub mapped: RangeSet<u64>,
    /// What reads as zeros in the copy. It takes in all that is not mapped.
    pub free: RangeSet<u64>,
    /// The part of `mapped` whose zeros a raw file does not leave as holes, since a map that is made
    /// from that file would miss them. `None` if the disk was not surveyed.
    pub allocated: Option<RangeSet<u64>>,
}

impl BlockMap {
    pub fn everything(bytes: u64) -> Self {
        let mapped = Some(0..bytes).into_iter().filter(|it| !it.is_empty()).collect();
        Self { bytes, mapped, free: RangeSet::new(), allocated: None }
    }

    pub fn new(bytes: u64, survey: &Survey) -> Self {
        let set = |ranges: &[Range<u64>]| {
            let ranges = ranges.iter().map(|it| it.start..it.end.min(bytes));
            RangeSet::from_iter(ranges.filter(|it| !it.is_empty()))
        };
        let (free, edges) = (set(&survey.free.list), set(&survey.edges));
        let blocks = |used: &RangeSet<u64>| -> RangeSet<u64> {
            let widen = |it: &Range<u64>| {
                it.start - it.start % BLOCK_BYTES..it.end.next_multiple_of(BLOCK_BYTES).min(bytes)
            };
            used.iter().chain(edges.iter()).map(widen).collect()
        };
        let mut in_volumes = set(&survey.volumes);
        let zeroed_tables = set(&survey.zeroed_tables.list);
        free.iter().chain(zeroed_tables.iter()).for_each(|it| in_volumes.remove(it.clone()));
        let mapped = blocks(&free.gaps(&(0..bytes)).collect());
        Self { bytes, mapped, allocated: Some(blocks(&in_volumes)), free }
    }

    pub fn mapped_bytes(&self) -> u64 {
        self.mapped.iter().map(|it| it.end - it.start).sum()
    }
}
