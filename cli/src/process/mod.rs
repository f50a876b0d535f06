//! The surroundings of the `keelfs` process: its standard streams, its log and its signals.

pub mod log;
pub mod signals;
pub mod streams;
