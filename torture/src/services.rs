//! What a run needs from whoever starts the servers.

use std::fmt::Display;
use std::io;

use libfs::Session;
use libfs::internal::Failure;

pub(crate) type Result<T> = std::result::Result<T, Failure>;

/// Running servers on the scratch image.
pub trait Services {
    /// A new client.
    fn session(&self) -> io::Result<Session>;

    /// `Ok` means that everything is durable, and the image clean and unlocked.
    fn stop(&self) -> io::Result<()>;
}

pub(crate) fn about(subject: impl Display, error: impl Into<Failure>) -> Failure {
    error.into().about(subject)
}
