//! The supervisor and the disk driver, tried as a user would: real processes and real signals.
#![allow(clippy::unwrap_used)]

mod clients;
mod confinement;
mod disk_errors;
mod fixtures;
mod journals;
mod lifecycle;
mod nbd;
mod partitions;
mod read_errors;
mod restarts;
mod synchronous;
mod waiting;
