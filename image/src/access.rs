//! What may be done with an image.

#[derive(Clone, Copy, Debug, Default)]
pub struct Access {
    pub read_only: bool,
    /// It may open the other files that it names.
    pub allow_backing: bool,
    /// Take a file's bytes as they are, even if it is a virtual machine's disk.
    pub as_raw: bool,
}
