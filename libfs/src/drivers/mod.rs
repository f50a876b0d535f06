//! The drivers that every session starts with. The switch says which file gets which.

mod buffered;
mod console;
mod directory;
mod disk;
mod host_file;
mod memory;
mod named_pipe;
mod offset;
mod pipe;
mod regular_file;
mod statistics;

pub(crate) use buffered::Buffered;
pub(crate) use console::Console;
pub(crate) use directory::Directory;
pub(crate) use disk::Disk;
pub(crate) use host_file::HostFile;
pub(crate) use memory::Memory;
pub(crate) use named_pipe::NamedPipe;
pub(crate) use offset::OFFSET_MAX;
pub(crate) use pipe::Pipe;
pub(crate) use regular_file::RegularFile;
pub(crate) use statistics::Statistics;
