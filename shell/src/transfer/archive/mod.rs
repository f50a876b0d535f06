//! Tar archives: ustar, GNU and PAX are read, and PAX is written.
//!
//! The `tar` crate supplies the header's layout. The stream is parsed here, because that crate
//! neither bounds extended headers nor reads PAX sparse files.

mod acl;
mod pax;
mod reader;
mod sparse;
mod stream;
#[cfg(test)]
mod tests;
mod writer;

use std::fmt;

use libfs::raw::wire::{Errno, Fault};

pub use reader::ArchiveReader;
pub use stream::{Compression, Interruptible};
pub use writer::ArchiveWriter;

const BLOCK_BYTES: usize = 512;

fn padding_bytes(len: u64) -> usize {
    (len.wrapping_neg() % BLOCK_BYTES as u64) as usize
}

fn damaged(what: impl fmt::Display) -> Fault {
    Fault::new(Errno::EINVAL, format_args!("the archive is damaged: {what}"))
}

/// A header's number: octal text or, if the top bit is set, signed base 256.
fn parse_number(field: &[u8]) -> Option<i64> {
    let (&first, rest) = field.split_first()?;
    if first & 0x80 != 0 {
        let top = i64::from((first << 1) as i8 >> 1);
        return rest
            .iter()
            .try_fold(top, |sum, &byte| sum.checked_mul(256)?.checked_add(byte.into()));
    }
    match field.split(|&byte| byte == 0).next()?.trim_ascii() {
        [] => Some(0),
        digits => u64::from_str_radix(str::from_utf8(digits).ok()?, 8).ok()?.try_into().ok(),
    }
}

/// A header's number that cannot be negative.
fn parse_count(field: &[u8], what: &str) -> Result<u64, Fault> {
    let count = parse_number(field).and_then(|number| number.try_into().ok());
    count.ok_or_else(|| damaged(format_args!("a header has a bad {what}")))
}

fn has_valid_checksum(block: &[u8; BLOCK_BYTES]) -> bool {
    let field = 148..156;
    let bytes = || (0..BLOCK_BYTES).map(|at| if field.contains(&at) { b' ' } else { block[at] });
    // Some old writers summed signed bytes.
    parse_number(&block[field.clone()]).is_some_and(|stored| {
        stored == bytes().map(i64::from).sum::<i64>()
            || stored == bytes().map(|byte| i64::from(byte as i8)).sum::<i64>()
    })
}
