//! Atomics, fences and futexes: Linux's, or loom's with the feature `loom`.
//!
//! Code that orders accesses to a [`Region`](crate::Region) takes them from here, so that the loom
//! tests run that very code.

#[cfg(not(feature = "loom"))]
mod linux;
#[cfg(feature = "loom")]
mod model;

#[cfg(not(feature = "loom"))]
pub use linux::*;
#[cfg(feature = "loom")]
pub use model::*;
