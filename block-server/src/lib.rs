//! The buffer cache and the journal. This crate is internal; programs use `keelfs-libfs`.
//!
//! It has two halves, joined by a ring and the shared cache region:
//!
//! - [`BlockServer`] is the process. It fills frames from the disk, writes them back, commits
//!   transactions to the log, checkpoints and replays.
//! - [`Cache`] is its client library, which runs inside fs-server so that a hit, a change and
//!   an eviction cost no message. It finds frames, and publishes steps atomically.
//!
//! Neither knows what a block means.

mod cache;
mod disk;
mod frame_records;
mod layout;
mod log;
mod logged;
mod ordered;
mod overlay;
mod queue;
mod requests;
mod server;
mod store;
mod view;

pub use cache::{Awaited, Cache, Interruption, Link, VerifiedAs};
pub use server::BlockServer;
