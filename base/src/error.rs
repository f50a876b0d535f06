//! The one error type. It crosses process boundaries, and the way to an `io::Error` and back.

use std::{fmt, io};

pub use nix::errno::Errno;
use serde::{Deserialize, Serialize, Serializer};

pub type Result<T> = std::result::Result<T, Error>;

/// A cause that is sent is cut to this length, so that every error fits a ring's reply slot.
const SENT_CAUSE_MAX_BYTES: usize = 800;

/// An errno for programs and, where the errno does not say enough, a cause for people.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error {
    errno: i32,
    #[serde(serialize_with = "send_cause")]
    cause: Box<str>,
}

fn send_cause<S: Serializer>(cause: &str, serializer: S) -> std::result::Result<S::Ok, S::Error> {
    serializer.serialize_str(&cause[..cause.floor_char_boundary(SENT_CAUSE_MAX_BYTES)])
}

impl Error {
    #[cold]
    pub fn new(errno: Errno, cause: impl fmt::Display) -> Self {
        Self { errno: errno as i32, cause: cause.to_string().into() }
    }

    /// The image contradicts itself. Like Linux's ext4, this is `EUCLEAN`.
    #[cold]
    pub fn corrupt(what: impl fmt::Display) -> Self {
        Self::new(Errno::EUCLEAN, format_args!("the image is corrupt: {what}"))
    }

    /// The image ends before its file system does.
    #[cold]
    pub fn truncated(has_bytes: u64, needs_bytes: u64) -> Self {
        Self::invalid(format_args!(
            "the image is truncated: it has {has_bytes} bytes, and its file system needs \
             {needs_bytes}"
        ))
    }

    /// The image or the request is valid, but keelfs cannot serve it.
    #[cold]
    pub fn unsupported(what: impl fmt::Display) -> Self {
        Self::new(Errno::EOPNOTSUPP, what)
    }

    /// The input is not valid.
    #[cold]
    pub fn invalid(why: impl fmt::Display) -> Self {
        Self::new(Errno::EINVAL, why)
    }

    /// One file's limit, which Linux reports as it does a full volume.
    #[cold]
    pub fn xattrs_too_large() -> Self {
        let cause = "No space left on device: a file's extended attributes must fit one block";
        Self::new(Errno::ENOSPC, cause)
    }

    /// Puts what it is about in front of the cause.
    #[cold]
    #[must_use]
    pub fn about(self, subject: impl fmt::Display) -> Self {
        Self::new(self.errno(), format_args!("{subject}: {self}"))
    }

    pub fn errno(&self) -> Errno {
        Errno::from_raw(self.errno)
    }

    /// The explanation, if there is one beyond the errno.
    pub fn cause(&self) -> Option<&str> {
        (!self.cause.is_empty()).then_some(&self.cause)
    }

    /// Whether something is used up, which may be free again soon.
    pub fn is_shortage(&self) -> bool {
        use Errno::{EAGAIN, EMFILE, ENFILE, ENOBUFS, ENOMEM, ETOOMANYREFS};
        matches!(self.errno(), EAGAIN | EMFILE | ENFILE | ENOBUFS | ENOMEM | ETOOMANYREFS)
    }

    pub fn is_corruption(&self) -> bool {
        self.errno() == Errno::EUCLEAN
    }

    /// Whether something on the disk is corrupt or cannot be read. Other things may still be sound.
    pub fn is_damage(&self) -> bool {
        matches!(self.errno(), Errno::EUCLEAN | Errno::EIO)
    }
}

/// `None` for [damage](Error::is_damage).
pub fn unless_damaged<T>(result: std::result::Result<T, impl Into<Error>>) -> Result<Option<T>> {
    match result.map_err(Into::into) {
        Err(error) if error.is_damage() => Ok(None),
        result => result.map(Some),
    }
}

/// [`Error::about`], for whatever can become an [`Error`].
pub fn about(subject: impl fmt::Display, error: impl Into<Error>) -> Error {
    error.into().about(subject)
}

/// The errno of an error from the operating system, or of one that was an [`Error`].
pub fn errno_of(error: &io::Error) -> Option<i32> {
    let ours = error.get_ref().and_then(|inner| inner.downcast_ref::<Error>());
    ours.map(|ours| ours.errno).or(error.raw_os_error())
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.cause().unwrap_or(self.errno().desc()))
    }
}

impl std::error::Error for Error {}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self { errno: errno as i32, cause: Box::default() }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(code) => Errno::from_raw(code).into(),
            None => Self::new(errno_of(&error).map_or(Errno::EIO, Errno::from_raw), error),
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        match (error.cause(), error.errno()) {
            (None, errno) => errno.into(),
            // `write_all` and `io::copy` would try again for ever after `Interrupted`.
            (Some(_), Errno::EINTR) => Self::other(error),
            (Some(_), errno) => Self::new(Self::from(errno).kind(), error),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{decode, encode};

    #[test]
    fn errno_and_cause_survive_the_way_through_an_io_error() {
        let full = Error::new(Errno::ENOSPC, "no free inodes");
        let error = io::Error::from(full.clone());
        assert_eq!(error.to_string(), "no free inodes");
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
        assert_eq!(errno_of(&error), Some(Errno::ENOSPC as i32));
        assert_eq!(Error::from(error), full);
        let plain = io::Error::from(Error::from(Errno::ELOOP));
        assert_eq!(plain.raw_os_error(), Some(Errno::ELOOP as i32));
    }

    #[test]
    fn a_long_cause_is_cut_only_when_it_is_sent() {
        let (long, mut bytes) = (Error::invalid("é".repeat(1000)), Vec::new());
        assert_eq!(long.to_string().len(), 2000);
        encode(&long, &mut bytes);
        assert_eq!(decode::<Error>(&bytes).unwrap(), Error::invalid("é".repeat(400)));
    }
}
