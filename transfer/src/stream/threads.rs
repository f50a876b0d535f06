//! How much of the machine the compression of a disk takes.

/// For the threads together.
const MEMORY_MAX_BYTES: u64 = 4 << 30;

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// A quarter of the machine's memory, up to a limit.
pub fn memory_bytes() -> u64 {
    nix::sys::sysinfo::sysinfo().map_or(0, |it| it.ram_total() / 4).min(MEMORY_MAX_BYTES)
}
