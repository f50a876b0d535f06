//! The bytes under an archive: where they lie, how they are compressed, and reads and writes that
//! an interruption ends. `disk` has the same for a whole disk.

mod compression;
mod decoder;
mod digest;
pub mod disk;
mod input;
mod interruptible;
mod output;
mod packed;
mod slice;
mod spool;
mod stored;
mod threads;

pub use compression::Compression;
pub use digest::Digest;
pub use input::{BUFFER_BYTES, Input, damaged};
pub use interruptible::{Interruptible, Polled, open_without_waiting};
pub use output::Output;
pub use packed::{Digests, Packed};
pub use slice::Slice;
pub use spool::Spool;
pub use stored::Stored;
