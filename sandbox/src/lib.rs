//! Child processes that can reach nothing but the descriptors which they are given.
//!
//! | Module | Job |
//! |---|---|
//! | `program` | Finds the `keelfs` program, and starts it with nothing inherited |
//! | [`confine`] | What such a child does to itself: Landlock, and a seccomp filter for its role |
//! | [`job`] | Runs one piece of work in such a child, with progress, cancelling and a typed result |
//!
//! This crate is internal. It changes in any release; programs use `keelfs`.

pub mod confine;
pub mod job;
mod program;

pub use job::Sandbox;
pub use program::{Child, Program, has_proc};
