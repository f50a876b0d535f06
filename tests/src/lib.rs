//! What the whole-system tests, the simulator and the benchmark share.
//!
//! A helper here panics when its subject misbehaves: that is how a test fails.
#![allow(clippy::unwrap_used)]

pub mod damage;
pub mod export;
pub mod judges;
pub mod scratch;
pub mod sim;
pub mod stopped;
pub mod suite;
pub mod tree;
pub mod turns;

pub use judges::{LoopMount, assert_clean, debugfs, e2fsck_complaints, tool};
pub use scratch::Scratch;
pub use suite::{Outcome, Suite, keelfs, run};
