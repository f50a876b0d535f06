//! The `keelfs` program: the command line, the supervisor, and the process around each server.
//!
//! This library is internal; programs use `keelfs-libfs`.

pub mod cli;
mod commands;
mod control;
pub mod listener;
pub mod log;
mod mkfs;
mod mount;
pub mod output;
mod server;
pub mod signals;
pub mod suite;
mod torture;

use std::process::ExitCode;

use clap::Parser;

pub fn main() -> ExitCode {
    if let Some(service) = control::role_of_this_process() {
        server::run(service);
    }
    let command = cli::CommandLine::parse().command;
    signals::prepare();
    let outcome = commands::dispatch(command);
    log::flush();
    outcome.unwrap_or_else(|fault| {
        output::complain(fault);
        ExitCode::FAILURE
    })
}
