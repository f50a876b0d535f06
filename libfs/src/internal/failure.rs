//! An error that is cheap to make, to compare and to pass on.

use std::{fmt, io};

use nix::errno::Errno;

use crate::error::{errno, explained};

/// An errno for programs and, where that does not say enough, a cause for people. Both survive
/// the way to an `io::Error` and back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    errno: Errno,
    cause: Option<Box<str>>,
}

impl Failure {
    #[cold]
    pub fn new(errno: Errno, cause: impl fmt::Display) -> Self {
        Self { errno, cause: Some(cause.to_string().into()) }
    }

    /// The image contradicts itself.
    pub fn corrupt(what: impl fmt::Display) -> Self {
        Self::of(keelfs_wire::Fault::corrupt(what))
    }

    /// The input is valid, but keelfs cannot use it.
    pub fn unsupported(what: impl fmt::Display) -> Self {
        Self::new(Errno::EOPNOTSUPP, what)
    }

    /// The input is not valid.
    pub fn invalid(why: impl fmt::Display) -> Self {
        Self::new(Errno::EINVAL, why)
    }

    pub fn errno(&self) -> Errno {
        self.errno
    }

    /// Puts what it is about in front of the cause.
    #[must_use]
    pub fn about(self, subject: impl fmt::Display) -> Self {
        Self::new(self.errno, format_args!("{subject}: {self}"))
    }

    pub(crate) fn of(fault: keelfs_wire::Fault) -> Self {
        Self { errno: fault.errno(), cause: fault.cause().map(Into::into) }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.cause.as_deref().unwrap_or(self.errno.desc()))
    }
}

impl std::error::Error for Failure {}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self { errno, cause: None }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(code) => Errno::from_raw(code).into(),
            None => Self::new(errno(&error).map_or(Errno::EIO, Errno::from_raw), error),
        }
    }
}

impl From<Failure> for io::Error {
    fn from(Failure { errno, cause }: Failure) -> Self {
        cause.map_or(errno.into(), |cause| explained(errno, cause))
    }
}
