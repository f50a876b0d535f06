//! Tar archives: ustar, GNU and PAX are read, and PAX is written.
//!
//! The `tar` crate supplies the header's layout. The stream is parsed here, because that crate
//! neither bounds extended headers nor reads PAX sparse files.

mod header;
mod pax;
mod reader;
mod sparse;
#[cfg(test)]
mod tests;
mod writer;

pub use header::starts_with_header;
pub use reader::TarReader;
pub use writer::TarWriter;
