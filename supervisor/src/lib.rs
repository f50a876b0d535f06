//! Starts, watches and restarts a suite of servers.
//!
//! This crate is internal. It changes in any release; programs use `keelfs`.

pub mod control;
pub mod limits;
pub mod listener;
pub mod log;
pub mod program;
pub mod server;
pub mod signals;
pub mod streams;
pub mod suite;
pub mod temporary;
