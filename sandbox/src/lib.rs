//! Child processes that can reach nothing but the descriptors which they are given.
//!
//! | Module | Job |
//! |---|---|
//! | `program` | Finds the `keelfs` program, and starts it with nothing inherited |
//! | [`confine`] | What such a child does to itself: Landlock, and a seccomp filter for its role |
//!
//! This crate is internal. It changes in any release; programs use `keelfs`.

pub mod confine;
mod program;

pub use program::{Child, Program, has_proc};
