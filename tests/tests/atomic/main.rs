//! `--atomic`, `--dry-run` and `--output`, with real processes. `sim/applying.rs` cuts the power.
#![allow(clippy::unwrap_used)]

mod edits;
mod folder;
mod kills;
mod outputs;
mod programs;
mod redo_files;
