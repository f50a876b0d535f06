//! The benchmark: keelfs and its peers in turn, on fresh images, with default settings, timed
//! until the data is durable. Every resulting image goes to e2fsck.
//!
//! `cargo bench -p keelfs-tests -- [WORD...]` runs the rows whose names hold one of the words.
//! Rows that need root, FUSE or fuse2fs say so if they cannot run.
#![allow(clippy::unwrap_used)]

mod atomic;
mod containers;
mod converting;
mod disks;
mod kernel;
mod large;
mod library;
mod measure;
mod mounts;
mod resizing;
mod scaling;
mod slow_disk;
mod trees;

use measure::Bench;

fn main() {
    let words = std::env::args().skip(1).filter(|word| !word.starts_with("--")).collect();
    let bench = Bench::new(words);
    trees::run(&bench);
    containers::run(&bench);
    disks::run(&bench);
    resizing::run(&bench);
    converting::run(&bench);
    atomic::run(&bench);
    library::run(&bench);
    mounts::run(&bench);
    kernel::run(&bench);
    slow_disk::run(&bench);
    scaling::run(&bench);
    large::run(&bench);
}
