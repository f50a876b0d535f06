//! Printing that does not panic when nobody is reading.

use std::fmt::Display;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use keelfs_wire::{Fault, Printable, Result};
use libfs::internal::Failure;

use crate::streams::write_all;

/// Writes one line of results to stdout.
pub fn print(line: impl Display) -> Result<()> {
    let written = write_all(io::stdout().as_fd(), format!("{line}\n").as_bytes());
    written.map_err(|error| about("cannot write to standard output", error))
}

/// Writes one line to stderr, in one piece.
pub fn complain(message: impl Display) {
    let _ = write_all(io::stderr().as_fd(), format!("keelfs: {message}\n").as_bytes());
}

/// Puts what an error is about in front of its cause.
pub fn about(subject: impl Display, error: impl Into<Fault>) -> Fault {
    let fault = error.into();
    Fault::new(fault.errno(), format_args!("{subject}: {fault}"))
}

/// Unlike `Fault::from`, this keeps the errno of an error that names its cause.
pub fn fault_of(error: io::Error) -> Fault {
    let failure = Failure::from(error);
    Fault::new(failure.errno(), failure)
}

pub fn printable(path: &Path) -> Printable<'_> {
    Printable(path.as_os_str().as_encoded_bytes())
}
