//! What each subcommand does. An `Err` is printed, and the exit status is 1.

mod check;
pub(crate) mod info;
mod man;
pub(crate) mod mkfs;
pub(crate) mod resize;
mod serve;
mod shell;
mod status;
pub(crate) mod torture;
mod torture_mount;
pub(crate) mod trim;

use std::process::ExitCode;

use clap::CommandFactory;
use keelfs_base::Result;
use keelfs_wire::admin::Request;

use crate::args::{CommandLine, Subcommand};
use keelfs_supervisor::listener;
use keelfs_supervisor::streams;

pub(crate) fn dispatch(command: Option<Subcommand>) -> Result<ExitCode> {
    let Some(command) = command else { return shell::on_default_image() };
    match command {
        Subcommand::Shell(args) => shell::shell(args),
        Subcommand::Run(args) => shell::run(args),
        Subcommand::Serve(args) => serve::serve(args),
        Subcommand::Status(args) => status::status(args),
        Subcommand::Mount(args) => crate::mount::mount(args),
        Subcommand::Unmount(args) => crate::mount::unmount(args),
        Subcommand::Exec(args) => crate::exec::exec(args),
        Subcommand::Mkfs(args) => mkfs::mkfs(args),
        Subcommand::Check(args) => check::check(args),
        Subcommand::Resize(args) => resize::resize(args),
        Subcommand::Info(args) => info::info(args),
        Subcommand::Trim(args) => trim::trim(args),
        Subcommand::Torture(args) => torture::torture(args),
        Subcommand::Stop(args) => {
            listener::ask(&listener::connect(&args.socket)?, &Request::Stop)?;
            Ok(ExitCode::SUCCESS)
        }
        Subcommand::Man { directory } => man::man(CommandLine::command(), &directory),
        Subcommand::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut CommandLine::command(), "keelfs", &mut script);
            streams::print(String::from_utf8_lossy(&script).trim_end())?;
            Ok(ExitCode::SUCCESS)
        }
    }
}
