//! The one error type that crosses process boundaries.

use std::{fmt, io};

pub use nix::errno::Errno;
use serde::{Deserialize, Serialize};

pub type Result<T> = std::result::Result<T, Fault>;

/// A cause is cut to this length so that every fault fits a ring's reply slot.
const CAUSE_MAX_BYTES: usize = 800;

/// An errno for programs and, where the errno does not say enough, a cause for people.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fault {
    errno: i32,
    cause: Box<str>,
}

impl Fault {
    #[cold]
    pub fn new(errno: Errno, cause: impl fmt::Display) -> Self {
        let mut cause = cause.to_string();
        cause.truncate(cause.floor_char_boundary(CAUSE_MAX_BYTES));
        Self { errno: errno as i32, cause: cause.into() }
    }

    /// The image contradicts itself. Like Linux's ext4, this is `EUCLEAN`.
    #[cold]
    pub fn corrupt(what: impl fmt::Display) -> Self {
        Self::new(Errno::EUCLEAN, format_args!("the image is corrupt: {what}"))
    }

    /// The image or the request is valid, but keelfs cannot serve it.
    #[cold]
    pub fn unsupported(what: impl fmt::Display) -> Self {
        Self::new(Errno::EOPNOTSUPP, what)
    }

    pub fn errno(&self) -> Errno {
        Errno::from_raw(self.errno)
    }

    /// The explanation, if there is one beyond the errno.
    pub fn cause(&self) -> Option<&str> {
        (!self.cause.is_empty()).then_some(&self.cause)
    }

    pub fn is_corruption(&self) -> bool {
        self.errno() == Errno::EUCLEAN
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.cause().unwrap_or(self.errno().desc()))
    }
}

impl std::error::Error for Fault {}

impl From<Errno> for Fault {
    fn from(errno: Errno) -> Self {
        Self { errno: errno as i32, cause: Box::default() }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(code) => Errno::from_raw(code).into(),
            None => Self::new(Errno::EIO, error),
        }
    }
}
