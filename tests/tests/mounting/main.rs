//! The gateway's deaths, `keelfs exec`, and a mount as other file systems are used.
#![allow(clippy::unwrap_used)]

mod calls;
mod chroot;
mod commands;
mod exec;
mod fixtures;
mod like_ext4;
mod outcomes;
mod rights;
mod survival;
mod write_behind;
mod writeback;
