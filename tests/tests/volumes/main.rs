//! The partitions of one disk as one tree: `--fstab` and `--mount`.
#![allow(clippy::unwrap_used)]

mod card;
mod choosing;
mod mounts;
mod pi;
mod servers;
mod tree;
