//! The command line, with a module for each command. Its spellings are a contract: scripts depend
//! on them.

mod build;
mod check;
mod convert;
mod diff;
mod exec;
mod info;
mod man;
mod mkfs;
mod mount;
mod repair;
mod rescue;
mod resize;
mod serve;
mod shell;
mod status;
mod torture;
mod torture_mount;
mod trim;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, ValueHint};
use keelfs_base::Result;
use keelfs_supervisor::name_limit;

use crate::process::{log, streams};

/// A crash-proof ext2/3/4 file system in user space: edit, build and mount disk images without
/// root.
///
/// With no command, opens the shell on keelfs.img, and first creates that if it is missing.
/// IMAGE is a raw, qcow2, VMDK, VHDX or VDI file, a block device, or an NBD URI.
#[derive(Parser)]
#[command(
    name = "keelfs",
    bin_name = "keelfs",
    version,
    after_help = "Examples:
  keelfs                                 A shell on keelfs.img
  keelfs run disk.img ls -l /etc         One command
  keelfs run disk.img put app /opt/app   Copy a tree into the image
  keelfs mkfs root.img --from root.tar   Build an image
  keelfs mount disk.img mnt              Mount it for any program

Exit status: 0 if everything worked and is durable, 1 if something failed, 2 for a usage error."
)]
struct CommandLine {
    #[command(subcommand)]
    command: Option<Subcommand>,
}

#[derive(clap::Subcommand)]
enum Subcommand {
    /// Open the shell on an image, or on running services
    Shell(shell::ShellArgs),
    /// Run one shell command on an image
    Run(shell::RunArgs),
    /// Run the services in the foreground, for any number of clients
    Serve(serve::ServeArgs),
    /// Show the processes of running services
    Status(status::StatusArgs),
    /// Stop running services, and wait until the image is clean and unlocked
    Stop(status::SocketArg),
    /// Mount an image for any program, until it is unmounted or interrupted
    Mount(mount::MountArgs),
    /// Unmount an image, and wait until it is clean and unlocked
    Unmount(mount::UnmountArgs),
    /// Run a program of the host as root in an image
    Exec(exec::ExecArgs),
    /// Make an image, empty or from directories, archives, container images or other images
    Mkfs(mkfs::MkfsArgs),
    /// Make a whole disk, with its table, loaders and partitions, from one TOML file
    Build(build::BuildArgs),
    /// Copy a disk into another format or to a device, without its free blocks
    Convert(convert::ConvertArgs),
    /// Check the whole image, and change nothing
    Check(check::CheckArgs),
    /// Copy all that can be found in a damaged image into a directory
    Rescue(rescue::RescueArgs),
    /// Mend what can be mended without loss, or else change nothing
    Repair(repair::RepairArgs),
    /// Grow or shrink a volume, and its partition and its file with it
    Resize(resize::ResizeArgs),
    /// Show the partitions, what each holds, and the volume's identity, use and state
    Info(info::InfoArgs),
    /// List the paths at which two images, directories or archives differ
    Diff(diff::DiffArgs),
    /// Erase deleted contents, and give the free space back to the host
    Trim(trim::TrimArgs),
    /// On a scratch image: work, kill servers, verify and report
    Torture(torture::TortureArgs),
    /// Print the tab completions of keelfs for your shell
    #[command(after_help = "Example:\n  source <(keelfs completions bash)")]
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages of keelfs into a directory
    #[command(after_help = "Example:\n  keelfs man ~/.local/share/man/man1")]
    Man {
        /// It is made if it is missing
        #[arg(value_name = "DIR", value_hint = ValueHint::DirPath)]
        directory: PathBuf,
    },
}

/// Does what the process's arguments say.
pub(crate) fn run() -> ExitCode {
    if let Some(status) = mount::helper::run() {
        return status;
    }
    let outcome = match CommandLine::try_parse() {
        Ok(line) => dispatch(line.command),
        Err(usage) if usage.use_stderr() || std::io::stdout().is_terminal() => usage.exit(),
        // clap would not notice that its help could not be written.
        Err(help) => streams::print(help.to_string().trim_end()).map(|()| ExitCode::SUCCESS),
    };
    log::flush();
    outcome.unwrap_or_else(|error| {
        streams::complain(name_limit(error));
        ExitCode::FAILURE
    })
}

fn dispatch(command: Option<Subcommand>) -> Result<ExitCode> {
    let Some(command) = command else { return shell::on_default_image() };
    match command {
        Subcommand::Shell(args) => shell::shell(args),
        Subcommand::Run(args) => shell::run(args),
        Subcommand::Serve(args) => serve::serve(args),
        Subcommand::Status(args) => status::status(args),
        Subcommand::Mount(args) => mount::mount(args),
        Subcommand::Unmount(args) => mount::unmount(args),
        Subcommand::Exec(args) => exec::exec(args),
        Subcommand::Mkfs(args) => mkfs::mkfs(args),
        Subcommand::Build(args) => build::build(args),
        Subcommand::Convert(args) => convert::convert(args),
        Subcommand::Check(args) => check::check(args),
        Subcommand::Rescue(args) => rescue::rescue(args),
        Subcommand::Repair(args) => repair::repair(args),
        Subcommand::Resize(args) => resize::resize(args),
        Subcommand::Info(args) => info::info(args),
        Subcommand::Diff(args) => Ok(diff::diff(args)),
        Subcommand::Trim(args) => trim::trim(args),
        Subcommand::Torture(args) => torture::torture(args),
        Subcommand::Stop(args) => status::stop(args),
        Subcommand::Man { directory } => man::man(CommandLine::command(), &directory),
        Subcommand::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut CommandLine::command(), "keelfs", &mut script);
            streams::print(String::from_utf8_lossy(&script).trim_end())?;
            Ok(ExitCode::SUCCESS)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_definition_is_consistent() {
        CommandLine::command().debug_assert();
    }

    #[test]
    fn run_leaves_everything_after_the_image_alone() {
        let words = ["image", "grep", "--read-only", "--help", "--", "-c"];
        let line = CommandLine::parse_from(["keelfs", "run", "--cache", "2M"].iter().chain(&words));
        let Some(Subcommand::Run(run)) = line.command else { panic!("not run") };
        assert_eq!((run.options.cache, run.options.read_only), (Some(2 << 20), false));
        assert_eq!(run.words, words);
    }
}
