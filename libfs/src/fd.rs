//! The numbers of descriptors.

/// A number in a session's descriptor table, below 65,536.
///
/// A [`File`](crate::File) works without one. Descriptors are for code that takes its input and output from
/// the session, as a command does from its shell.
///
/// ```
/// # include!("../doctest/scratch.rs"); fn main() -> std::io::Result<()> {
/// # let _scratch = scratch(); let fs = libfs::Session::start("disk.img")?;
/// use libfs::Fd;
/// use std::io::{self, Write};
///
/// let (reader, writer) = fs.pipe()?;
/// let child = fs.fork();
/// child.set_descriptor(Fd::STDOUT, writer)?;
/// let thread = std::thread::spawn(move || child.descriptor(Fd::STDOUT)?.write_all(b"hello"));
///
/// assert_eq!(io::read_to_string(reader)?, "hello");
/// # thread.join().unwrap() }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fd(pub u32);

impl Fd {
    /// At first, the program's standard input.
    pub const STDIN: Self = Self(0);
    /// At first, the program's standard output.
    pub const STDOUT: Self = Self(1);
    /// At first, the program's standard error.
    pub const STDERR: Self = Self(2);

    /// The descriptor that `/dev/NAME` stands for.
    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        match name {
            b"stdin" => Some(Self::STDIN),
            b"stdout" => Some(Self::STDOUT),
            b"stderr" => Some(Self::STDERR),
            _ => None,
        }
    }
}
