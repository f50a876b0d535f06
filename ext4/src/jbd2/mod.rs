//! The bytes of the jbd2 journal. block-server keeps the log of a volume that is being served.

mod area;
mod offline;
pub mod records;
mod replay;
pub mod scan;
pub mod superblock;

pub use area::{Area, find_journal};
pub use offline::{JournalHeader, SingleTransaction};
pub use replay::{LoggedCopies, read_logged};
