//! What may be done with an image.

#[derive(Clone, Copy, Debug, Default)]
pub struct Access {
    pub read_only: bool,
    /// Lock it as a writer does, and only read until a layer is applied. QEMU changes some disks
    /// merely by opening them to write.
    pub defers_writing: bool,
    /// It may open the other files that it names.
    pub allow_backing: bool,
    /// Take a file's bytes as they are, even if it is a virtual machine's disk.
    pub as_raw: bool,
    /// It is an unfinished file, whose maker gives each partition to one user. No lock is taken.
    pub is_unlocked: bool,
}
