//! The maps of sparse files: GNU's old header, and its PAX formats 0.0, 0.1 and 1.0.

use std::ops::Range;

use keelfs_base::Error;
use nix::errno::Errno;
use tar::{GnuExtSparseHeader, GnuHeader, GnuSparseHeader};

use super::header::{BLOCK_BYTES, padding_bytes, parse_count};
use super::pax::{Records, parse_decimal};
use crate::entry::RUNS_MAX;
use crate::job::Result;
use crate::stream::{Input, damaged};

/// The digits of the largest offset.
const NUMBER_MAX_BYTES: usize = 20;

#[derive(Default)]
pub struct SparseMap {
    pub size: u64,
    pub runs: Vec<Range<u64>>,
    /// With the empty ones.
    listed_runs: usize,
}

fn bad_map() -> Error {
    damaged("the map of a sparse file is malformed")
}

impl SparseMap {
    fn push(&mut self, offset: u64, len: u64) -> Result<()> {
        self.listed_runs += 1;
        if self.listed_runs > RUNS_MAX + 1 {
            let cause = format_args!("a sparse file has more than {RUNS_MAX} holes");
            return Err(Error::new(Errno::EFBIG, cause));
        }
        if offset < self.runs.last().map_or(0, |run| run.end) || offset + len > self.size {
            return Err(bad_map());
        }
        self.runs.extend((len > 0).then_some(offset..offset + len));
        Ok(())
    }

    fn push_pairs<'a>(&mut self, mut numbers: impl Iterator<Item = &'a [u8]>) -> Result<()> {
        while let Some(offset) = numbers.next() {
            let pair = parse_decimal(offset).zip(numbers.next().and_then(parse_decimal));
            let (offset, len) = pair.ok_or_else(bad_map)?;
            self.push(offset, len)?;
        }
        Ok(())
    }

    fn push_headers(&mut self, headers: &[GnuSparseHeader]) -> Result<()> {
        for run in headers.iter().filter(|run| !run.is_empty()) {
            self.push(parse_count(&run.offset, "hole")?, parse_count(&run.numbytes, "hole")?)?;
        }
        Ok(())
    }

    /// Reads the blocks that continue the header's map.
    pub fn from_header(header: &GnuHeader, input: &mut Input) -> Result<Self> {
        let mut map = Self { size: parse_count(&header.realsize, "size")?, ..Self::default() };
        map.push_headers(&header.sparse)?;
        let mut has_more = header.is_extended();
        while has_more {
            let mut block = GnuExtSparseHeader::new();
            input.fill(block.as_mut_bytes())?;
            map.push_headers(block.sparse())?;
            has_more = block.is_extended();
        }
        Ok(map)
    }

    /// `None` if the file is not sparse. Format 1.0 takes its map from the `stored_bytes`.
    pub fn from_records(
        records: &Records,
        input: &mut Input,
        stored_bytes: &mut u64,
    ) -> Result<Option<Self>> {
        let size = records.number("GNU.sparse.realsize")?.or(records.number("GNU.sparse.size")?);
        let Some(size) = size else { return Ok(None) };
        let mut map = Self { size, ..Self::default() };
        match (records.number("GNU.sparse.major")?, records.get("GNU.sparse.map")) {
            (Some(2..), _) => return Err(Error::unsupported("an unknown kind of sparse file")),
            (Some(1), _) => map.read_lines(input, stored_bytes)?,
            (_, Some(list)) => map.push_pairs(list.split(|&byte| byte == b','))?,
            (_, None) => map.push_pairs(records.iter().filter_map(|(key, value)| {
                matches!(key, b"GNU.sparse.offset" | b"GNU.sparse.numbytes").then_some(value)
            }))?,
        }
        Ok(Some(map))
    }

    /// The number of runs and then each run's offset and length, one number on each line.
    fn read_lines(&mut self, input: &mut Input, stored_bytes: &mut u64) -> Result<()> {
        let (mut block, mut used) = ([0; BLOCK_BYTES], BLOCK_BYTES);
        let mut next_number = || {
            let mut digits = Vec::new();
            while digits.len() <= NUMBER_MAX_BYTES {
                if used == BLOCK_BYTES {
                    let rest = stored_bytes.checked_sub(BLOCK_BYTES as u64);
                    (*stored_bytes, used) = (rest.ok_or_else(bad_map)?, 0);
                    input.fill(&mut block)?;
                }
                used += 1;
                match block[used - 1] {
                    b'\n' => return parse_decimal(&digits).ok_or_else(bad_map),
                    digit => digits.push(digit),
                }
            }
            Err(bad_map())
        };
        for _ in 0..next_number()? {
            self.push(next_number()?, next_number()?)?;
        }
        Ok(())
    }
}

/// A map in format 1.0. An empty run at the end tells GNU tar of a last hole.
pub fn encode(size: u64, runs: &[Range<u64>]) -> Vec<u8> {
    let mut text = format!("{}\n", runs.len() + 1);
    for run in runs.iter().chain([&(size..size)]) {
        text += &format!("{}\n{}\n", run.start, run.end - run.start);
    }
    let mut bytes = text.into_bytes();
    bytes.resize(bytes.len() + padding_bytes(bytes.len() as u64), 0);
    bytes
}
