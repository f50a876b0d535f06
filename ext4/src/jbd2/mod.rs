//! The bytes of the jbd2 journal. block-server keeps the log of a volume that is being served.

mod offline;
pub mod records;
pub mod superblock;

pub use offline::{JournalHeader, LoneTransaction};
