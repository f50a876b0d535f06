//! `keelfs unmount`. Linux's own unmounting returns before a FUSE server has even heard of it.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Args;
use keelfs_base::{Errno, Error, Result, about, printable};
use keelfs_fuse_gateway::mounting;
use keelfs_fuse_gateway::mounting::table::{self, Entry};
use nix::sys::signal::{Signal, kill};

use super::nested::is_part_of;
use super::outcome::OutcomeClient;

/// A supervisor that has not begun to stop by then still has the mount in another namespace.
const NOTICE_MILLISECONDS: u16 = 1000;
/// For a supervisor that cannot be reached to let go of its image.
const LOCK_TIMEOUT: Duration = Duration::from_secs(120);
const LOCK_PAUSE: Duration = Duration::from_millis(5);

#[derive(Args)]
#[command(after_help = "Example:\n  keelfs unmount mnt && cp disk.img copy.img")]
pub(crate) struct UnmountArgs {
    /// Where the image is mounted
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
}

pub(crate) fn unmount(args: UnmountArgs) -> Result<ExitCode> {
    let outcome = unmount_and_wait(&args.directory, true);
    outcome.map(|()| ExitCode::SUCCESS).map_err(|error| about(printable(&args.directory), error))
}

/// `insists` that the image be closed. Otherwise it may stay open for mounts of it elsewhere.
pub(super) fn unmount_and_wait(directory: &Path, insists: bool) -> Result<()> {
    let directory = resolve(directory)?;
    let Ok(mounts) = table::read() else { return unmount_without_proc(&directory, insists) };
    let mount = mounts.iter().rfind(|mount| mount.directory == directory);
    let mount = mount.filter(|mount| mount.kind == table::TYPE);
    let mount =
        mount.ok_or_else(|| Error::new(Errno::EINVAL, "no keelfs image is mounted there"))?;
    if let Some(outer) = mounts.iter().find(|outer| is_part_of(mount, outer)) {
        if !insists {
            return mounting::unmount(&directory, false);
        }
        let cause = format_args!(
            "it is part of the mount at {}; unmount that",
            printable(&outer.directory)
        );
        return Err(Error::new(Errno::EBUSY, cause));
    }
    let client = mount.owner.and_then(|owner| OutcomeClient::connect(mount.device, owner));
    let is_dead =
        client.is_none() && nix::sys::statfs::statfs(&directory).err() == Some(Errno::ENOTCONN);
    let nested = Vec::from_iter(mounts.iter().filter(|inner| is_part_of(inner, mount)));
    // No path leads through a dead mount, so it has to take those in it along.
    for inner in nested.iter().rev().filter(|_| !is_dead) {
        let unmounted = mounting::unmount(&inner.directory, false);
        unmounted.map_err(|error| about(printable(&inner.directory), error))?;
    }
    mounting::unmount(&directory, is_dead && !nested.is_empty())?;
    let others = table::read()?
        .into_iter()
        .find(|other| other.device == mount.device && other.source == mount.source);
    match (others, client) {
        (Some(_), _) if !insists => Ok(()),
        (Some(other), _) => {
            let cause = format_args!(
                "unmounted, but the image stays open for {}",
                printable(&other.directory)
            );
            Err(Error::new(Errno::EBUSY, cause))
        }
        (None, Some(client)) => wait_for_supervisor(client, insists),
        (None, None) if !insists && is_dead => Ok(()),
        (None, None) if is_dead => Err(Error::new(
            Errno::EIO,
            "unmounted, but keelfs had died: the image is as after a power cut",
        )),
        (None, None) => wait_for_lock(mount),
    }
}

/// Then only a supervisor's answer shows that the mount is one of ours.
fn unmount_without_proc(directory: &Path, insists: bool) -> Result<()> {
    let client =
        OutcomeClient::connect(mounting::identify(directory)?, nix::unistd::geteuid().as_raw());
    let unknown = || {
        Error::new(
            Errno::EINVAL,
            "no keelfs of yours serves it, and without /proc no more is known",
        )
    };
    let client = client.ok_or_else(unknown)?;
    mounting::unmount(directory, false)?;
    wait_for_supervisor(client, insists)
}

fn wait_for_supervisor(client: OutcomeClient, insists: bool) -> Result<()> {
    if !client.begins_within(NOTICE_MILLISECONDS) {
        if !insists {
            return Ok(());
        }
        let elsewhere = "unmounted, but the image stays open for another namespace";
        let supervisor = client.supervisor.ok_or_else(|| Error::new(Errno::EBUSY, elsewhere))?;
        // It may have ended just now.
        let _ = kill(supervisor, Signal::SIGTERM);
    }
    client.outcome()
}

/// A mount that is dead, or another user's, does not let its root be looked at.
fn resolve(directory: &Path) -> Result<PathBuf> {
    directory.canonicalize().or_else(|error| {
        let whole = std::path::absolute(directory)?;
        let (folder, name) = whole.parent().zip(whole.file_name()).ok_or(error)?;
        Ok(folder.canonicalize()?.join(name))
    })
}

/// For a supervisor in another network namespace, or of an earlier version.
fn wait_for_lock(mount: &Entry) -> Result<()> {
    let unknown = |why| about("unmounted, but cannot tell whether the image is clean yet", why);
    let image = File::open(&mount.source).map_err(|error| unknown(Error::from(error)))?;
    let start = Instant::now();
    while image.try_lock_shared().is_err() {
        if start.elapsed() > LOCK_TIMEOUT {
            return Err(unknown(Error::new(Errno::EBUSY, "it is still locked")));
        }
        std::thread::sleep(LOCK_PAUSE);
    }
    Ok(())
}
