//! How a command ends: exit statuses, and the reasons for stopping early.

use std::ffi::OsStr;
use std::fmt::Display;
use std::io;
use std::os::unix::ffi::OsStrExt;

use keelfs_base::Printable;
use nix::errno::Errno;

/// Exit statuses, as sh reports them.
pub mod status {
    pub const FAILURE: u8 = 1;
    pub const USAGE: u8 = 2;
    pub const NOT_FOUND: u8 = 127;
    pub const INTERRUPTED: u8 = 128 + libc::SIGINT as u8;
    pub const BROKEN_PIPE: u8 = 128 + libc::SIGPIPE as u8;
    pub const KILLED: u8 = 128 + libc::SIGTERM as u8;
}

pub type Outcome<T = ()> = Result<T, Stop>;

#[derive(Debug, PartialEq, Eq)]
pub enum Stop {
    /// One operand failed. The command may go on with the next.
    Failed(String),
    /// The command cannot go on.
    Fatal(String),
    Usage(String),
    /// Nobody reads the output any more. Like SIGPIPE, this is silent.
    BrokenPipe,
    Interrupted,
    /// Leave the shell or subshell.
    Exit(u8),
    /// A special built-in has failed, and said why. A terminal goes on with its next line.
    Abort(u8),
}

pub fn failed<T>(subject: impl AsRef<OsStr>, cause: impl Display) -> Outcome<T> {
    Err(Stop::Failed(format!("{}: {cause}", shown(&subject))))
}

pub fn usage<T>(message: impl Into<String>) -> Outcome<T> {
    Err(Stop::Usage(message.into()))
}

/// The usage error for a `value` that is no `kind`.
pub fn invalid(kind: &str, value: impl AsRef<OsStr>) -> Stop {
    Stop::Usage(format!("invalid {kind} '{}'", shown(&value)))
}

/// A name as it appears in a message.
pub fn shown(name: &(impl AsRef<OsStr> + ?Sized)) -> Printable<'_> {
    Printable(name.as_ref().as_bytes())
}

pub fn errno(error: &io::Error) -> Errno {
    Errno::from_raw(libfs::errno(error).unwrap_or_default())
}

/// An error's text, without the "(os error N)" that std adds.
pub fn cause(error: &io::Error) -> String {
    let text = error.to_string();
    text.split(" (os error ").next().unwrap_or_default().to_owned()
}

pub trait About<T> {
    /// Names the file or thing that an I/O error is about.
    fn about(self, subject: impl AsRef<OsStr>) -> Outcome<T>;
}

impl<T> About<T> for io::Result<T> {
    fn about(self, subject: impl AsRef<OsStr>) -> Outcome<T> {
        self.or_else(|error| match errno(&error) {
            Errno::EINTR => Err(Stop::Interrupted),
            Errno::EPIPE => Err(Stop::BrokenPipe),
            Errno::ENOTCONN => Err(Stop::Fatal(cause(&error))),
            _ if subject.as_ref().is_empty() => failed("''", cause(&error)),
            _ => failed(subject, cause(&error)),
        })
    }
}

/// Turns "no such file" into `None`.
pub fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if errno(&error) == Errno::ENOENT => Ok(None),
        other => other.map(Some),
    }
}
