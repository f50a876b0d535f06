//! Errors: `io::Error`s that keep both an errno and, where there is one, a cause.

use std::{error, fmt, io};

use keelfs_wire::{Errno, Fault};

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
    match error.get_ref().and_then(|inner| inner.downcast_ref::<Explained>()) {
        Some(explained) => Some(explained.errno as i32),
        None => error.raw_os_error(),
    }
}

#[derive(Debug)]
struct Explained {
    errno: Errno,
    cause: String,
}

impl fmt::Display for Explained {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)
    }
}

impl error::Error for Explained {}

#[cold]
pub(crate) fn explained(errno: Errno, cause: impl fmt::Display) -> io::Error {
    let kind = match errno {
        // `write_all` and `io::copy` would try again for ever after `Interrupted`.
        Errno::EINTR => io::ErrorKind::Other,
        _ => io::Error::from(errno).kind(),
    };
    io::Error::new(kind, Explained { errno, cause: cause.to_string() })
}

/// Turns a server's fault into the error that programs see.
pub fn io_error(fault: Fault) -> io::Error {
    match fault.cause() {
        Some(cause) => explained(fault.errno(), cause),
        None => fault.errno().into(),
    }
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

pub(crate) fn is_the_image() -> io::Error {
    explained(Errno::EBUSY, "refusing to write over it: it is the image itself")
}

pub(crate) fn unexpected_reply() -> io::Error {
    explained(Errno::EPROTO, "the keelfs services sent a reply of the wrong kind")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cause_is_shown_and_the_errno_kept() {
        let error = io_error(Fault::new(Errno::ENOSPC, "no free inodes"));
        assert_eq!(error.to_string(), "no free inodes");
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
        assert_eq!(errno(&error), Some(libc::ENOSPC));
        assert_eq!(io_error(Errno::ELOOP.into()).raw_os_error(), Some(libc::ELOOP));
    }
}
