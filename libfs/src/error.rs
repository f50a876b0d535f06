//! Errors: `io::Error`s that keep both an errno and, where there is one, a cause.

use std::{fmt, io};

use keelfs_base::{Errno, Error};

/// The errno of an error from this crate, or of any error from the operating system.
///
/// An error with nothing to say beyond its errno is a plain OS error. One that names a cause,
/// such as "no free inodes", displays that cause, and `io::Error` then has no room for
/// [`raw_os_error`](io::Error::raw_os_error). This function works for both.
///
/// ```
/// # include!("../doctest/scratch.rs"); fn main() -> std::io::Result<()> {
/// # let _scratch = scratch(); let fs = libfs::Session::start("disk.img")?;
/// let error = fs.open("/missing").unwrap_err();
/// assert_eq!(error.kind(), std::io::ErrorKind::NotFound);
/// assert_eq!(libfs::errno(&error), Some(libc::ENOENT));
/// # Ok(()) }
/// ```
pub fn errno(error: &io::Error) -> Option<i32> {
    keelfs_base::errno_of(error)
}

#[cold]
pub(crate) fn explained(errno: Errno, cause: impl fmt::Display) -> io::Error {
    Error::new(errno, cause).into()
}

pub(crate) fn has_errno(error: &io::Error, expected: Errno) -> bool {
    errno(error) == Some(expected as i32)
}

/// Turns one errno into `None`.
pub(crate) fn unless<T>(errno: Errno, result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if has_errno(&error, errno) => Ok(None),
        other => other.map(Some),
    }
}
