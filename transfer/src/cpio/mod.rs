//! cpio archives in the "newc" format, as Linux's initramfs has it.
//!
//! The names of a file that has several are entries with one inode number, of which any one may
//! carry the data.

mod reader;
mod writer;

pub use reader::{CpioReader, is_cpio};
pub use writer::CpioWriter;

const PLAIN_MAGIC: &[u8] = b"070701";
const TRAILER: &[u8] = b"TRAILER!!!";
/// Each has eight hexadecimal digits.
const FIELDS: usize = 13;
const HEADER_BYTES: usize = PLAIN_MAGIC.len() + FIELDS * 8;

/// A name and a file's data each end on a multiple of four bytes.
fn padding_bytes(len: u64) -> u64 {
    len.wrapping_neg() % 4
}
