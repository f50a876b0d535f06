//! Building and patching root file systems: every kind of source, and what may never be lost.
#![allow(clippy::unwrap_used)]

mod archives;
mod comparing;
mod containers;
mod disk_files;
mod disk_tables;
mod disk_trees;
mod editing;
mod extracting;
mod host_files;
mod layout;
mod library;
mod manifests;
mod overlays;
mod replacing;
mod site;
mod sizes;
