//! The numbers in a header, and its checksum.

use keelfs_base::Error;

use crate::stream::damaged;

pub const BLOCK_BYTES: usize = 512;

pub fn padding_bytes(len: u64) -> usize {
    (len.wrapping_neg() % BLOCK_BYTES as u64) as usize
}

/// A header's number: octal text or, if the top bit is set, signed base 256.
pub fn parse_number(field: &[u8]) -> Option<i64> {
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
pub fn parse_count(field: &[u8], what: &str) -> Result<u64, Error> {
    let count = parse_number(field).and_then(|number| number.try_into().ok());
    count.ok_or_else(|| damaged(format_args!("a header has a bad {what}")))
}

pub fn has_valid_checksum(block: &[u8; BLOCK_BYTES]) -> bool {
    let field = 148..156;
    let bytes = || (0..BLOCK_BYTES).map(|at| if field.contains(&at) { b' ' } else { block[at] });
    // Some old writers summed signed bytes.
    parse_number(&block[field.clone()]).is_some_and(|stored| {
        stored == bytes().map(i64::from).sum::<i64>()
            || stored == bytes().map(|byte| i64::from(byte as i8)).sum::<i64>()
    })
}

pub fn starts_with_header(bytes: &[u8]) -> bool {
    bytes.first_chunk().is_some_and(has_valid_checksum)
}
