//! The `keelfs` program: the command line, the supervisor, and the process around each server.
//!
//! This library is internal; programs use `keelfs-libfs`.

pub mod cli;
mod commands;
mod control;
mod limits;
pub mod listener;
pub mod log;
mod mkfs;
mod mount;
pub mod output;
mod program;
mod server;
pub mod signals;
mod streams;
pub mod suite;
mod temporary;
mod torture;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::Parser;

pub fn main() -> ExitCode {
    limits::prepare();
    if let Some(service) = control::role_of_this_process() {
        server::run(service);
    }
    signals::prepare();
    let outcome = match cli::CommandLine::try_parse() {
        Ok(line) => commands::dispatch(line.command),
        Err(usage) if usage.use_stderr() || std::io::stdout().is_terminal() => usage.exit(),
        // clap would not notice that its help could not be written.
        Err(help) => output::print(help.to_string().trim_end()).map(|()| ExitCode::SUCCESS),
    };
    log::flush();
    outcome.unwrap_or_else(|fault| {
        output::complain(limits::name_limit(fault));
        ExitCode::FAILURE
    })
}
