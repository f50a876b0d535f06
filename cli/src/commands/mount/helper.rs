//! keelfs under the names by which mount(8) and umount(8) call a file system's helpers.

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use clap::{CommandFactory, Parser};
use keelfs_base::{Result, about, printable};
use keelfs_fuse_gateway::mounting::{self, table};
use keelfs_supervisor::name_limit;

use super::args::MountArgs;
use super::unmount::unmount_and_wait;
use crate::commands::CommandLine;
use crate::process::streams::complain;

/// What mount(8) and umount(8) exit with when they fail.
const FAILURE: u8 = 32;

/// Mounts an image in the background, for mount(8).
#[derive(Parser)]
#[command(name = "mount.keelfs", version)]
struct MountLine {
    image: PathBuf,
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// As for `keelfs mount`
    #[arg(short = 'o', value_name = "OPTION,...")]
    words: Vec<String>,
    /// Ignore options that are not known
    #[arg(short = 's')]
    is_sloppy: bool,
    /// Do not mount
    #[arg(short = 'f')]
    is_fake: bool,
    /// Do not tell umount(8) of its helper
    #[arg(short = 'n')]
    is_unrecorded: bool,
    #[arg(short = 'v', hide = true)]
    _is_verbose: bool,
    #[arg(short = 't', hide = true)]
    _kind: Option<String>,
}

/// Unmounts an image and waits until it is clean, for umount(8).
#[derive(Parser)]
#[command(name = "umount.keelfs", version)]
struct UnmountLine {
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Detach it though it is in use, and do not wait
    #[arg(short = 'l', visible_short_alias = 'f', overrides_with = "is_lazy")]
    is_lazy: bool,
    #[arg(short = 'n', short_aliases = ['v', 'r'], hide = true, action = clap::ArgAction::Count)]
    _ignored: u8,
    #[arg(short = 't', hide = true)]
    _kind: Option<String>,
}

/// `None` if this program was not called by a helper's name.
pub(crate) fn run() -> Option<ExitCode> {
    let called_as = PathBuf::from(std::env::args_os().next()?);
    let outcome = match called_as.file_name()?.to_str()? {
        "mount.keelfs" | "mount.fuse.keelfs" => mount(MountLine::parse()),
        "umount.keelfs" | "umount.fuse.keelfs" => {
            unmount(&UnmountLine::parse()).map(|()| ExitCode::SUCCESS)
        }
        _ if is_called_by_mount_fuse() => mount(MountLine::parse()),
        _ => return None,
    };
    crate::process::log::flush();
    Some(match outcome.map_err(|error| complain(name_limit(error))) {
        Ok(ExitCode::SUCCESS) => ExitCode::SUCCESS,
        _ => ExitCode::from(FAILURE),
    })
}

/// For the type `fuse.keelfs`, FUSE's own helper runs `keelfs IMAGE DIR -o OPTIONS`.
fn is_called_by_mount_fuse() -> bool {
    let words = Vec::from_iter(std::env::args_os());
    matches!(&words[..], [_, image, _, flag, _] if flag == "-o"
        && !image.as_encoded_bytes().starts_with(b"-")
        && CommandLine::command().find_subcommand(image).is_none())
}

fn mount(line: MountLine) -> Result<ExitCode> {
    let MountLine { image, directory, mut words, is_sloppy, is_fake, is_unrecorded, .. } = line;
    if is_fake {
        return Ok(ExitCode::SUCCESS);
    }
    // These are mount(8)'s defaults, so it passes on only their opposites.
    let is_root = nix::unistd::geteuid().is_root();
    if is_root {
        words.insert(0, "suid,dev".into());
    }
    let (caller, place) = (std::process::id(), directory.canonicalize());
    let args =
        MountArgs { image, directory, words, is_sloppy, background: true, ..MountArgs::default() };
    let status = super::run::mount(args)?;
    if let (ExitCode::SUCCESS, Ok(place)) = (status, place)
        && std::process::id() == caller
        && !is_unrecorded
        && is_root
    {
        name_our_helper(&place);
    }
    Ok(status)
}

/// umount(8) would look for `umount.fuse`. A mount that only pretends leaves it a note of ours.
fn name_our_helper(directory: &Path) {
    let mounts = table::read().unwrap_or_default();
    let Some(mount) = mounts.iter().rfind(|mount| mount.directory == directory) else { return };
    let mut command = Command::new("/bin/mount");
    command.args([
        "--no-canonicalize",
        "--internal-only",
        "--fake",
        "-o",
        "helper=keelfs",
        "-t",
        table::TYPE,
        "--",
    ]);
    let _ = command.arg(&mount.source).arg(directory).stderr(Stdio::null()).status();
}

fn unmount(line: &UnmountLine) -> Result<()> {
    let outcome = match line.is_lazy {
        true => mounting::unmount(&line.directory, true),
        false => unmount_and_wait(&line.directory, false),
    };
    outcome.map_err(|error| about(printable(&line.directory), error))
}
