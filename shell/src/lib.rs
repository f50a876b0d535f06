//! Internal to keelfs: the shell.
//!
//! A line goes from `syntax` (parsing) through `run` (expansion, redirection, pipelines and
//! jobs) to one of the `commands`. Every command is built in, and reaches files through libfs
//! or, for whole trees, through transfer.

mod arguments;
mod call;
mod command;
mod commands;
mod editor;
mod files;
mod job_table;
mod outcome;
mod run;
mod state;
mod syntax;
mod text;

pub use command::Help;
pub use libfs::Interrupter;
pub use state::Shell;

/// The help of every command.
pub fn manual() -> impl Iterator<Item = Help> {
    commands::all().map(command::Command::help)
}
