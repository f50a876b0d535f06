//! Internal to keelfs: the shell.
//!
//! A line goes from `syntax` (parsing) through `run` (expansion, redirection, pipelines and
//! jobs) to one of the `commands`. Every command is built in, and reaches files through libfs.

mod arguments;
mod call;
mod commands;
mod editor;
mod files;
mod outcome;
mod run;
mod syntax;
mod text;
pub mod transfer;

pub use libfs::Interrupter;
pub use run::Shell;
