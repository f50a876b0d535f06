//! No command harms what it was not asked to change: random disks, and the cases that they miss.
#![allow(clippy::unwrap_used)]

mod cases;
mod generator;
mod random;
